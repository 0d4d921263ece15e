"""How a time-domain model's parameters follow its data, without training again.

A calibration error mostly multiplies one wave by one factor in every state. The model has that factor as a parameter,
as it has each supply's mean and spread, so such errors pass through exactly however large they are. What is left is
small, and moves the weights by one Gauss-Newton step, with the weight decay of the training.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...engine import (
    Array,
    Complex,
    Index,
    Quantity,
    Real,
    apply,
    as_pairs,
    digest,
    fit_error,
    from_pairs,
    independent_noise,
    rms_uncertainty,
    terms_of,
    unpack_term,
)
from .forms import Network
from .signals import Signals, rms
from .training import Jacobian, Problem, Progress, unfittable

_DIFFERENCES = 200  # variables; the response to more comes from the closed-form Jacobian
_PROBE_UNITS = 48


class Parameters(NamedTuple):
    """The flat parameters by their meaning. The factors and the means are of scaled columns, and nominally 1 and 0."""

    factors: Complex  # (..., fundamental, each A and then each B)
    means: Real  # (..., each voltage and then each current)
    spreads: Real  # a factor on each one's departure from its mean
    weights: Real  # (..., port, weight)

    @staticmethod
    def from_flat(flat: Real, signals: Signals) -> "Parameters":
        lead, count, supplies = flat.shape[:-1], len(signals.fundamentals), 2 * len(signals.supplies)
        factors, means, spreads, weights = np.split(flat, np.cumsum([count * 4 * signals.waves, *[supplies] * 2]), -1)
        paired = from_pairs(factors.reshape(*lead, count, -1, 2))
        return Parameters(paired, means, spreads, weights.reshape(*lead, signals.ports, -1))


def _smooth_share(problem: Problem, jacobian: Jacobian, errors: Real, factors: Real) -> Real:
    """(channel): the share of the squared errors that is a function of the inputs, and so no noise.

    It is what a much larger model would predict of them: the fit's own weights, and those of random, sharper units.
    """
    left = np.zeros_like(errors)
    for part, block in jacobian.blocks:
        probe = Network(part.x.shape[-1], (_PROBE_UNITS,))
        weights = 2 * probe.initial(np.random.default_rng(0))
        probe.layers(weights)[-1][:] = 1
        more = probe.jacobian(part.x, weights, problem.analysis) * factors[part.states, :, None]
        rows = np.hstack([block, more.reshape(len(block), -1)])
        left[part.states] = unfittable(rows, errors[part.states].ravel()).reshape(len(part.states), -1)
    found = (errors**2).sum(axis=0)
    return np.maximum(found - left.sum(axis=0), 0) / np.maximum(found, 1e-300)


@dataclass(frozen=True, eq=False)
class Linearised:
    """One port's fit about its solution.

    misfit: (state, channel, column), the residuals' derivatives. gain: (state, channel, weight), the weights' response
    to the residuals. jacobian: (state, channel, weight), the predictions' derivatives.
    unfixed: (variable, weight), the error that the decay leaves by pulling the weights towards zero. For true weights
    of the size that the evidence rule assumes, it matters only where the data fix little.
    smooth: (channel), the share of the squared residuals that is the function's own error.
    """

    residuals: Real
    misfit: Real
    gain: Real
    jacobian: Real
    unfixed: Real
    smooth: Real

    @staticmethod
    def of(signals: Signals, port: int, problem: Problem, at: Progress) -> "Linearised":
        from scipy.linalg import cho_factor, cho_solve

        factors, size = at.factors(problem), len(at.weights)
        weighted = Jacobian(problem, at.weights, factors)
        normal = cho_factor(weighted.normal + at.decay * np.eye(size))
        jacobian, gain = np.zeros((2, *factors.shape, size))
        misfit = np.zeros((*factors.shape, len(signals.scales)))
        for part, block in weighted.blocks:
            states, own = part.states, factors[part.states, :, None]
            rows = np.zeros((len(block), size))
            rows[:, part.weights] = block
            gain[states] = cho_solve(normal, rows.T, check_finite=False).T.reshape(len(own), -1, size) * own
            jacobian[states] = rows.reshape(len(own), -1, size) / own
            some = problem.of(states)
            for column, move in enumerate(1e-5 * signals.synthesis(int(problem.fundamental[states[0]]))):
                if move.any():
                    up, down = (some.moved(sign * move).residuals(at.weights) for sign in (1, -1))
                    misfit[states, :, column] = (up - down) / 2e-5
        misfit[:, np.arange(misfit.shape[1]), signals.channels(port)] = 1
        pull = at.decay * cho_solve(normal, np.eye(size))
        unfixed = pull * np.sqrt(at.weights @ at.weights / max(size - np.trace(pull), 1))
        residuals = problem.residuals(at.weights)
        smooth = _smooth_share(problem, weighted, residuals * factors, factors)
        return Linearised(residuals, misfit, gain, jacobian, unfixed, smooth)

    @cached_property
    def leverage(self) -> Real:
        return np.clip(np.einsum("scw,scw->sc", self.jacobian, self.gain), 0, 0.95)

    def declared(self, columns: Quantity) -> Real:
        """(state, channel): the variance that the declared noise and repeats give each reading's departure."""
        total = np.zeros_like(self.residuals)
        noise = terms_of(independent_noise(columns, "state"))
        for key, term in terms_of(columns).items():
            own = key in noise
            if own or term.mechanism.evaluation == "A":
                moved = np.einsum("scn,rsn->rsc", self.misfit, unpack_term(term, 1).vectors)
                if not own:  # what repeats share between states is fitted, and leaves no residual
                    moved -= np.tensordot(np.tensordot(moved, self.gain, 2), self.jacobian, (1, 2))
                total += (moved**2).sum(axis=0) / (1 if own else 1 - self.leverage)
        return total


@dataclass(frozen=True, eq=False)
class Estimator:
    """The parameters as a function of the scaled columns (..., state, column).

    `directions` and `readers` are sparse, (symmetry, state * column): how each symmetry parameter moves the columns,
    and what reads it off their change.
    """

    signals: Signals
    fundamental: Index
    columns: Real
    nominal: Real
    directions: Any
    readers: Any
    misfits: list[Real]
    gains: list[Real]

    @staticmethod
    def of(
        signals: Signals, fundamental: Index, columns: Quantity, fits: Sequence[Linearised], weights: Real
    ) -> "Estimator":
        from scipy import sparse

        values, u, waves = columns.nominal.values, columns.u().values, 4 * signals.waves
        numbers = np.arange(values.size).reshape(values.shape)
        moves: list[tuple[Index, Real, Any]] = []  # places, direction, and whether the data can show it
        for place in range(len(signals.fundamentals)):
            for start in range(0, waves, 2):
                own = fundamental == place, slice(start, start + 2)
                wave, clear = from_pairs(values[own]), rms(values[own].ravel()) > 3 * rms(u[own].ravel())
                moves += [(numbers[own].ravel(), as_pairs(turn * wave).ravel(), clear) for turn in (1, 1j)]
        supplies = range(waves, values.shape[1])
        moves += [(numbers[:, one], np.ones(len(values)), True) for one in supplies]
        moves += [
            (numbers[:, one], values[:, one], rms(values[:, one]) > 3 * rms(u[:, one]) + 1e-6) for one in supplies
        ]
        rows = np.repeat(np.arange(len(moves)), [len(places) for places, _, _ in moves])
        where = rows, np.concatenate([places for places, _, _ in moves])
        directions, readers = (
            sparse.csr_array((np.concatenate(entries), where), shape=(len(moves), values.size))
            for entries in (
                [move for _, move, _ in moves],
                [move / (move @ move) if clear else 0 * move for _, move, clear in moves],
            )
        )
        symmetries = [np.tile([1.0, 0], len(signals.fundamentals) * waves // 2), np.repeat([0.0, 1], len(supplies))]
        nominal = np.concatenate([*symmetries, weights.ravel()])
        misfits, gains = [one.misfit for one in fits], [one.gain for one in fits]
        return Estimator(signals, fundamental, values, nominal, directions, readers, misfits, gains)

    def __call__(self, columns: Real) -> Real:
        lead, columns = columns.shape[:-2], columns.reshape(-1, *self.columns.shape)
        count, waves = self.readers.shape[0], 4 * self.signals.waves
        flat = np.tile(self.nominal, (len(columns), 1))
        flat[:, :count] += (self.readers @ (columns - self.columns).reshape(len(columns), -1).T).T
        found = Parameters.from_flat(flat, self.signals)
        rf = from_pairs(columns[..., :waves].reshape(*columns.shape[:2], -1, 2))
        rf = as_pairs(rf * (1 / found.factors)[:, self.fundamental]).reshape(*columns.shape[:2], -1)
        dc = (columns[..., waves:] - found.means[:, None]) / found.spreads[:, None]
        left = (np.concatenate([rf, dc], axis=-1) - self.columns).transpose(1, 2, 0)
        steps = [
            (misfit @ left).reshape(-1, len(columns)).T @ gain.reshape(-1, gain.shape[-1])
            for misfit, gain in zip(self.misfits, self.gains, strict=True)
        ]
        flat[:, count:] += np.concatenate(steps, axis=-1)
        return flat.reshape(*lead, -1)

    def jacobian(self, arguments: Sequence[Array], results: Sequence[Array]) -> list[Real]:
        parts = [self.readers.T.toarray()]
        for misfit, gain in zip(self.misfits, self.gains, strict=True):
            direct = (misfit.swapaxes(1, 2) @ gain).reshape(self.columns.size, -1)
            direct -= self.readers.T @ (self.directions @ direct)
            parts.append(direct)
        return [np.concatenate(parts, axis=1)]

    def parameters(self, columns: Quantity) -> Quantity:
        many = sum(one.count for one in columns.mechanisms) > _DIFFERENCES
        return apply(self, columns, mixes=columns.dims, returns=["parameter"], jacobian=self.jacobian if many else None)


def own_error(name: str, like: Quantity, fits: Sequence[Linearised], declared: Sequence[Real]) -> Quantity | None:
    """The parameters' error from the residuals that the declared noise does not explain, and from the decay.

    Each state's residuals move the weights as one variable. That keeps their correlation between harmonics and ports,
    and their growth with the drive, with no assumption about either (a sandwich estimate).
    Noise averages out in the weights, and leaves a prediction only the share `leverage` of its variance. The
    function's own error does not, so it is divided by that share, and reaches a prediction at its full size.
    """
    from scipy import linalg, special

    vectors, sizes, spare = [], [], []
    for fit, variance in zip(fits, declared, strict=True):
        errors, dof = fit.residuals / np.sqrt(1 - fit.leverage), (1 - fit.leverage).sum(axis=0)
        found, explained = (errors**2).sum(axis=0), variance.sum(axis=0)
        # Declared noise alone scatters above its mean half of the time: count an excess only where it is significant.
        excess = found * dof > explained * special.chdtri(dof, 0.05 / len(dof))
        share = np.where(excess, 1 - explained / np.where(excess, found, 1), 0)
        errors = errors * np.sqrt(share + np.minimum(fit.smooth, share) / np.maximum(fit.leverage, 1e-3))
        vectors.append(np.einsum("sc,scw->sw", errors, fit.gain))
        sizes.append(errors[:, :2] ** 2)
        spare.append(dof.min())
    root = np.vstack([np.hstack(vectors), linalg.block_diag(*(fit.unfixed for fit in fits))])
    if not root.any():
        return None
    if len(root) > root.shape[1]:
        root = np.asarray(np.linalg.qr(root, mode="r"))
    content = digest(like.nominal.values.astype(np.float32), root.astype(np.float32))
    dof = max(float(min(spare)), 1.0)
    size = rms_uncertainty(np.array(sizes))
    root = np.pad(root, ((0, 0), (like.size - root.shape[1], 0)))
    return fit_error(name, like, root, content=content, dof=dof, size=size, sampler=_Draws(root))


@dataclass(frozen=True, eq=False)
class _Draws:
    root: Real

    def __call__(self, draws: Real) -> Real:
        return draws @ self.root
