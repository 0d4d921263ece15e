"""How a time-domain model's parameters follow its data, without training again.

A calibration error mostly multiplies one wave by one factor in every state. The model has that factor as a parameter,
as it has each supply's mean and spread, so such errors pass through exactly however large they are. These are its
symmetry parameters. What is left is small, and moves the weights by one Gauss-Newton step, with the training's decay.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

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
from ..model_error.scattered import unfittable_squares
from .forms import Network
from .signals import Signals, rms
from .training import Jacobian, Problem, Progress

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MOST_DIFFERENCES = 200  # variables; the response to more comes from the closed-form Jacobian
_PROBE_UNITS = 48


class Parameters(NamedTuple):
    """A model's flat array of parameters, split by meaning. The first three act on the scaled columns."""

    factors: Complex  # (..., fundamental, each A and then each B), nominally 1
    means: Real  # (..., each voltage and then each current), nominally 0
    spreads: Real  # a factor on each one's departure from its mean, nominally 1
    weights: Real  # (..., port, weight)

    @staticmethod
    def from_flat(flat: Real, signals: Signals) -> "Parameters":
        batch = flat.shape[:-1]
        fundamentals = len(signals.fundamentals)
        dc_columns = 2 * len(signals.supplies)
        ends = np.cumsum([fundamentals * 4 * signals.waves, dc_columns, dc_columns])
        factors, means, spreads, weights = np.split(flat, ends, axis=-1)
        complex_factors = from_pairs(factors.reshape(*batch, fundamentals, -1, 2))
        return Parameters(complex_factors, means, spreads, weights.reshape(*batch, signals.ports, -1))


def _smooth_share(problem: Problem, jacobian: Jacobian, errors: Real, factors: Real) -> Real:
    """(channel): the share of the squared errors that is a function of the inputs, and so is not noise.

    It is what a much larger model would predict of them, with the fit's weights and those of random, sharper units.
    """
    unfittable = np.zeros_like(errors)
    for part, block in jacobian.blocks:
        probe = Network(part.features.shape[-1], (_PROBE_UNITS,))
        weights = 2 * probe.initial(np.random.default_rng(0))
        probe.layers(weights)[-1][:] = 1
        probe_rows = probe.jacobian(part.features, weights, problem.analysis) * factors[part.states, :, None]
        rows = np.hstack([block, probe_rows.reshape(len(block), -1)])
        unfittable[part.states] = unfittable_squares(rows, errors[part.states].ravel()).reshape(len(part.states), -1)
    total = (errors**2).sum(axis=0)
    return np.maximum(total - unfittable.sum(axis=0), 0) / np.maximum(total, 1e-300)


def _residuals_by_column(signals: Signals, port: int, problem: Problem, weights: Real) -> Real:
    """(state, channel, column): the derivatives of a port's residuals by the scaled columns, at fixed weights."""
    derivatives = np.zeros((*problem.targets.shape, len(signals.scales)))
    for part in problem.parts:
        subset = problem.subset(part.states)
        for column, step in enumerate(1e-5 * signals.synthesis(int(subset.fundamental[0]))):
            if step.any():
                up = replace(subset, features=subset.features + step).residuals(weights)
                down = replace(subset, features=subset.features - step).residuals(weights)
                derivatives[part.states, :, column] = (up - down) / 2e-5
    derivatives[:, np.arange(derivatives.shape[1]), signals.channels(port)] = 1
    return derivatives


@dataclass(frozen=True, eq=False)
class LinearisedFit:
    """One port's fit, linearised about its solution.

    residuals: (state, channel).
    residuals_by_column: (state, channel, column), the residuals' derivatives by the data.
    gain: (state, channel, weight), the weights' response to the residuals.
    jacobian: (state, channel, weight), the predictions' derivatives by the weights.
    decay_error: (variable, weight), the error that the decay leaves by pulling the weights towards zero. For true
        weights of the size that the evidence rule assumes, it matters only where the data fix little.
    smooth_share: (channel), the share of the squared residuals that is the function's error, and not noise.
    """

    residuals: Real
    residuals_by_column: Real
    gain: Real
    jacobian: Real
    decay_error: Real
    smooth_share: Real

    @staticmethod
    def around(signals: Signals, port: int, problem: Problem, solution: Progress) -> "LinearisedFit":
        from scipy.linalg import cho_factor, cho_solve

        weights, size = solution.weights, len(solution.weights)
        factors = solution.factors(problem)
        weighted = Jacobian(problem, weights, factors)
        cholesky = cho_factor(weighted.normal + solution.decay * np.eye(size))
        jacobian, gain = np.zeros((2, *factors.shape, size))
        for part, block in weighted.blocks:
            shape = (len(part.states), -1, size)
            part_factors = factors[part.states, :, None]
            rows = np.zeros((len(block), size))
            rows[:, part.weight_positions] = block
            gain[part.states] = cho_solve(cholesky, rows.T, check_finite=False).T.reshape(shape) * part_factors
            jacobian[part.states] = rows.reshape(shape) / part_factors
        shrinkage = solution.decay * cho_solve(cholesky, np.eye(size))
        decay_error = shrinkage * np.sqrt(weights @ weights / max(size - np.trace(shrinkage), 1))
        residuals = problem.residuals(weights)
        by_column = _residuals_by_column(signals, port, problem, weights)
        smooth_share = _smooth_share(problem, weighted, residuals * factors, factors)
        return LinearisedFit(residuals, by_column, gain, jacobian, decay_error, smooth_share)

    @cached_property
    def leverage(self) -> Real:
        """(state, channel): how far each prediction follows its reading."""
        return np.clip(np.einsum("scw,scw->sc", self.jacobian, self.gain), 0, 0.95)

    def declared_variance(self, columns: Quantity) -> Real:
        """(state, channel): the variance that the declared noise and repeats give each reading's departure."""
        variance = np.zeros_like(self.residuals)
        noise = terms_of(independent_noise(columns, "state"))
        for key, term in terms_of(columns).items():
            if key not in noise and term.mechanism.evaluation != "A":
                continue
            departures = np.einsum("scn,rsn->rsc", self.residuals_by_column, unpack_term(term, 1).vectors)
            if key in noise:
                variance += (departures**2).sum(axis=0)
            else:  # what repeats share between states is fitted, and leaves no residual
                departures -= np.tensordot(np.tensordot(departures, self.gain, 2), self.jacobian, (1, 2))
                variance += (departures**2).sum(axis=0) / (1 - self.leverage)
        return variance


class _Symmetry(NamedTuple):
    """How one symmetry parameter moves the data."""

    positions: Index  # in the flattened (state, column)
    direction: Real
    measurable: bool  # whether that movement stands clear of the data's uncertainty

    @property
    def estimator(self) -> Real:
        """The weights that take a change of the data at `positions` to the parameter's, by least squares."""
        return self.direction / (self.direction @ self.direction) if self.measurable else 0 * self.direction


def _symmetries(signals: Signals, fundamental: Index, values: Real, u: Real) -> Iterator[_Symmetry]:
    """The symmetries in the order of `Parameters`, from the scaled columns (state, column) and their uncertainty."""
    positions = np.arange(values.size).reshape(values.shape)
    for number in range(len(signals.fundamentals)):
        for start in range(0, 4 * signals.waves, 2):
            wave = fundamental == number, slice(start, start + 2)
            measurable = bool(rms(values[wave].ravel()) > 3 * rms(u[wave].ravel()))
            for factor in (1, 1j):
                yield _Symmetry(
                    positions[wave].ravel(), as_pairs(factor * from_pairs(values[wave])).ravel(), measurable
                )
    dc_columns = range(4 * signals.waves, values.shape[1])
    for column in dc_columns:
        yield _Symmetry(positions[:, column], np.ones(len(values)), True)
    for column in dc_columns:
        measurable = bool(rms(values[:, column]) > 3 * rms(u[:, column]) + 1e-6)
        yield _Symmetry(positions[:, column], values[:, column], measurable)


@dataclass(frozen=True, eq=False)
class Estimator:
    """The flat parameters as a function of the scaled columns (..., state, column).

    directions: (symmetry, state * column), how each symmetry parameter moves the columns.
    estimators: (symmetry, state * column), what takes a change of the columns to that of each symmetry parameter.
    residuals_by_column, gains: those of each port's `LinearisedFit`.
    """

    signals: Signals
    fundamental: Index
    nominal_columns: Real
    nominal_parameters: Real
    directions: "csr_array"
    estimators: "csr_array"
    residuals_by_column: list[Real]
    gains: list[Real]

    @staticmethod
    def around(
        signals: Signals, fundamental: Index, columns: Quantity, fits: Sequence[LinearisedFit], weights: Real
    ) -> "Estimator":
        from scipy.sparse import csr_array

        values = columns.nominal.values
        symmetries = list(_symmetries(signals, fundamental, values, columns.u().values))
        rows = np.repeat(np.arange(len(symmetries)), [len(symmetry.positions) for symmetry in symmetries])
        positions = np.concatenate([symmetry.positions for symmetry in symmetries])

        def sparse(entries: list[Real]) -> csr_array:
            return csr_array((np.concatenate(entries), (rows, positions)), shape=(len(symmetries), values.size))

        unit_factors = np.tile([1.0, 0], len(signals.fundamentals) * 2 * signals.waves)
        means_and_spreads = np.repeat([0.0, 1], 2 * len(signals.supplies))
        return Estimator(
            signals=signals,
            fundamental=fundamental,
            nominal_columns=values,
            nominal_parameters=np.concatenate([unit_factors, means_and_spreads, weights.ravel()]),
            directions=sparse([symmetry.direction for symmetry in symmetries]),
            estimators=sparse([symmetry.estimator for symmetry in symmetries]),
            residuals_by_column=[fit.residuals_by_column for fit in fits],
            gains=[fit.gain for fit in fits],
        )

    def _undo_symmetries(self, columns: Real, parameters: Parameters) -> Real:
        wave_columns = 4 * self.signals.waves
        waves = from_pairs(columns[..., :wave_columns].reshape(*columns.shape[:2], -1, 2))
        rf = as_pairs(waves * (1 / parameters.factors)[:, self.fundamental]).reshape(*columns.shape[:2], -1)
        dc = (columns[..., wave_columns:] - parameters.means[:, None]) / parameters.spreads[:, None]
        return np.concatenate([rf, dc], axis=-1)

    def __call__(self, columns: Real) -> Real:
        batch = columns.shape[:-2]
        columns = columns.reshape(-1, *self.nominal_columns.shape)
        first_weight = self.estimators.shape[0]
        flat = np.tile(self.nominal_parameters, (len(columns), 1))
        flat[:, :first_weight] += (self.estimators @ (columns - self.nominal_columns).reshape(len(columns), -1).T).T
        restored = self._undo_symmetries(columns, Parameters.from_flat(flat, self.signals))
        remainder = (restored - self.nominal_columns).transpose(1, 2, 0)
        weight_steps = [
            (by_column @ remainder).reshape(-1, len(columns)).T @ gain.reshape(-1, gain.shape[-1])
            for by_column, gain in zip(self.residuals_by_column, self.gains, strict=True)
        ]
        flat[:, first_weight:] += np.concatenate(weight_steps, axis=-1)
        return flat.reshape(*batch, -1)

    def jacobian(self, arguments: Sequence[Array], results: Sequence[Array]) -> list[Real]:
        """(state * column, parameter): the derivatives at the nominal data, in closed form."""
        parts = [self.estimators.T.toarray()]
        for by_column, gain in zip(self.residuals_by_column, self.gains, strict=True):
            of_weights = (by_column.swapaxes(1, 2) @ gain).reshape(self.nominal_columns.size, -1)
            of_weights -= self.estimators.T @ (self.directions @ of_weights)
            parts.append(of_weights)
        return [np.concatenate(parts, axis=1)]

    def parameters(self, columns: Quantity) -> Quantity:
        """The parameters, with the uncertainty of the columns."""
        variables = sum(mechanism.count for mechanism in columns.mechanisms)
        jacobian = self.jacobian if variables > _MOST_DIFFERENCES else None
        return apply(self, columns, mixes=columns.dims, returns=["parameter"], jacobian=jacobian)


def residual_shares(fit: LinearisedFit, declared_variance: Real) -> tuple[Real, Real]:
    """(channel): the share of the squared residuals that declared noise leaves, and the function's own part of it."""
    from scipy import special

    dof = (1 - fit.leverage).sum(axis=0)
    observed = ((fit.residuals / np.sqrt(1 - fit.leverage)) ** 2).sum(axis=0)
    explained = declared_variance.sum(axis=0)
    # Declared noise alone scatters above its mean half of the time: count an excess only where it is significant.
    significant = observed * dof > explained * special.chdtri(dof, 0.05 / len(dof))
    unexplained_share = np.where(significant, 1 - explained / np.where(significant, observed, 1), 0)
    return unexplained_share, np.minimum(fit.smooth_share, unexplained_share)


def _weights_root(fits: Sequence[LinearisedFit], errors: Sequence[Real]) -> Real:
    """(variable, weight): a root of the covariance from each port's `errors` (state, channel), and from its decay."""
    from scipy import linalg

    vectors = [np.einsum("sc,scw->sw", of_port, fit.gain) for of_port, fit in zip(errors, fits, strict=True)]
    root = np.vstack([np.hstack(vectors), linalg.block_diag(*(fit.decay_error for fit in fits))])
    return np.asarray(np.linalg.qr(root, mode="r")) if len(root) > root.shape[1] else root


def weight_error(
    name: str,
    parameters: Quantity,
    fits: Sequence[LinearisedFit],
    declared_variances: Sequence[Real],
    noise_only: bool,
) -> Quantity | None:
    """The parameters' error from the residuals that the declared noise does not explain, and from the decay.

    Each state's residuals move the weights as one variable. That keeps their correlation between harmonics and ports,
    and their growth with the drive, with no assumption about either (a sandwich estimate).

    Noise averages out in the weights, and leaves a prediction only the share `leverage` of its variance. The
    function's own error does not, so it is divided by that share, and reaches a prediction at its full size. With
    `noise_only` it is left out, for a model that holds it under other origins. The mechanism's id is the same.
    """
    errors, of_noise = [], []
    for fit, declared_variance in zip(fits, declared_variances, strict=True):
        unexplained_share, smooth_share = residual_shares(fit, declared_variance)
        residuals = fit.residuals / np.sqrt(1 - fit.leverage)
        errors.append(residuals * np.sqrt(unexplained_share + smooth_share / np.maximum(fit.leverage, 1e-3)))
        of_noise.append(residuals * np.sqrt(unexplained_share - smooth_share))
    root = _weights_root(fits, errors)
    if not root.any():
        return None
    content = digest(parameters.nominal.values.astype(np.float32), root.astype(np.float32))
    if noise_only:
        errors, root = of_noise, _weights_root(fits, of_noise)
    root = np.pad(root, ((0, 0), (parameters.size - root.shape[1], 0)))  # the symmetry parameters have no such error
    return fit_error(
        name,
        parameters,
        root,
        content=content,
        dof=max(float(min((1 - fit.leverage).sum(axis=0).min() for fit in fits)), 1.0),
        size=rms_uncertainty(np.array([of_port[:, :2] ** 2 for of_port in errors])),
        sampler=_FitErrorSampler(root),
    )


@dataclass(frozen=True, eq=False)
class _FitErrorSampler:
    """Takes standard draws to the parameters' error, by the square root of its covariance."""

    root: Real

    def __call__(self, draws: Real) -> Real:
        return draws @ self.root
