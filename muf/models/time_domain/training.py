"""Levenberg-Marquardt training of each port's function, with a weight decay that the data choose.

The decay follows the evidence rule: it is the residual variance times the effective number of weights, over the sum
of the squared weights. So noisy or sparse data give a smoother function, with nothing to tune.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ...engine import Array, Index, Real, checkpoints, current_settings
from .forms import Form

_BLOCK = 2**16  # values in one layer of a block of states, so that it stays in the cache
_REVIEW = 5  # iterations between choices of the decay and of the channels' weights
_KEPT = 20  # iterations between entries in the journal; a multiple of _REVIEW
_LEAST_DECAY = 1e-13  # of the largest curvature, below which the normal equations would lose their digits
_SETTLED = 2e-3  # the share of the cost that the iterations between two reviews must gain
_ROUNDING = 1e-3  # of the residuals: how far single precision, which is three times as fast, may be off


def blocks(count: int, each: int) -> Iterator[slice]:
    length = max(_BLOCK // each, 1)
    return (slice(start, start + length) for start in range(0, count, length))


@dataclass(frozen=True, eq=False)
class _Part:
    """The states of one fundamental. Other fundamentals' features are zero there, so only some `weights` matter."""

    states: Index
    weights: Index
    form: Form
    x: Real

    def _blocks(self) -> Iterator[Real]:
        return (self.x[block] for block in blocks(len(self.x), self.x.shape[1] * self.form.width))

    def values(self, weights: Real) -> Real:
        own = weights[self.weights].astype(self.x.dtype)
        return np.concatenate([self.form.value(x, own) for x in self._blocks()], dtype=float)

    def jacobian(self, weights: Real, analysis: Real) -> Real:
        own, analysis = weights[self.weights].astype(self.x.dtype), analysis.astype(self.x.dtype)
        return np.concatenate([self.form.jacobian(x, own, analysis) for x in self._blocks()], dtype=float)


@dataclass(frozen=True, eq=False)
class Problem:
    """Make `analysis` (channel, time) @ form(x) match `targets` (state, channel). The first two channels are B_p1.

    x: (state, time, feature). emphasis: (state), a factor on each state's errors.
    noise: (state, channel), the declared standard uncertainty of each target. fundamental: (state).
    """

    form: Form
    x: Real
    analysis: Real
    targets: Real
    emphasis: Real
    noise: Real
    fundamental: Index

    def of(self, states: Array) -> "Problem":
        names = ("x", "targets", "emphasis", "noise", "fundamental")
        return replace(self, **{name: getattr(self, name)[states] for name in names})

    def moved(self, change: Real) -> "Problem":
        return replace(self, x=self.x + change)

    @cached_property
    def single(self) -> "Problem":
        return replace(self, x=self.x.astype(np.float32))

    @cached_property
    def parts(self) -> list[_Part]:
        found = []
        for states in (np.flatnonzero(self.fundamental == one) for one in np.unique(self.fundamental)):
            x = self.x[states]
            features = np.flatnonzero(x.any(axis=(0, 1)))
            form, weights = self.form.restricted(features)
            found.append(_Part(states, weights, form, np.ascontiguousarray(x[..., features])))
        return found

    def residuals(self, weights: Real) -> Real:
        found = self.targets.copy()
        for part in self.parts:
            found[part.states] -= part.values(weights) @ self.analysis.T
        return found


class Jacobian:
    """Of the predictions times `factors` (state, channel), as a block (state * channel, weight) for each part."""

    def __init__(self, problem: Problem, weights: Real, factors: Real) -> None:
        self._shape, self.normal = factors.shape, np.zeros((len(weights), len(weights)))
        self.blocks: list[tuple[_Part, Real]] = []
        for part in problem.parts:
            block = part.jacobian(weights, problem.analysis)
            block *= factors[part.states, :, None]
            block = block.reshape(-1, len(part.weights))
            self.normal[np.ix_(part.weights, part.weights)] += block.T @ block
            self.blocks.append((part, block))

    def forward(self, step: Real) -> Real:
        found = np.empty(self._shape)
        for part, block in self.blocks:
            found[part.states] = (block @ step[part.weights]).reshape(len(part.states), -1)
        return found

    def channel(self, channel: int) -> Iterator[tuple[Index, Real]]:
        """Each part's states, and their rows (state, weight) of this channel."""
        return ((part.states, block[channel :: self._shape[1]]) for part, block in self.blocks)

    def backward(self, errors: Real) -> Real:
        found = np.zeros(len(self.normal))
        for part, block in self.blocks:
            found[part.weights] += errors[part.states].ravel() @ block
        return found


@dataclass(frozen=True, eq=False)
class Progress:
    """Where a training stands. `balance` (channel) is a factor on each channel's errors."""

    weights: Real
    balance: Real
    decay: float = 1e-4
    damping: float = 1.0
    settled: bool = False

    def factors(self, problem: Problem) -> Real:
        return problem.emphasis[:, None] * self.balance

    def packed(self) -> Real:
        return np.concatenate([self.weights, self.balance, [self.decay, self.damping, self.settled]])

    def unpacked(self, flat: Real) -> "Progress":
        weights, balance = np.split(flat[:-3], [len(self.weights)])
        return Progress(weights, balance, float(flat[-3]), float(flat[-2]), bool(flat[-1]))


def unfittable(rows: Real, errors: Real) -> Real:
    """The squared errors that the best smooth step would leave on new states, by generalised cross-validation."""
    curvatures, axes = np.linalg.eigh(rows.T @ rows)
    useful = curvatures > 1e-12 * curvatures[-1]
    curvatures, axes = curvatures[useful], axes[:, useful]
    damped = curvatures + curvatures[-1] * np.geomspace(1e-10, 10, 12)[:, None]
    spare = 1 - (curvatures / damped).sum(axis=1, keepdims=True) / len(errors)
    left = errors - (errors @ rows @ axes / damped) @ axes.T @ rows.T
    usable = spare[:, 0] > 0.3
    squares = np.vstack([errors, left[usable] / spare[usable]]) ** 2
    return squares[squares.sum(axis=1).argmin()]


def _reviewed(problem: Problem, at: Progress, residuals: Real, jacobian: Jacobian) -> Progress:
    curvatures = np.maximum(np.linalg.eigvalsh(jacobian.normal), 0)
    effective = (curvatures / (curvatures + at.decay)).sum()
    errors = residuals * problem.emphasis[:, None]
    found = (errors**2).mean(axis=0) * residuals.size / max(residuals.size - effective, 1)
    if len(found) % 2:  # a current that is only slow to be learnt must not be taken for noise, or it never is
        noise = sum(unfittable(rows, errors[states, -1]).sum() for states, rows in jacobian.channel(len(found) - 1))
        found[-1] = min(found[-1], noise / len(errors))
    variances = np.maximum(found, ((problem.noise * problem.emphasis[:, None]) ** 2).mean(axis=0)) + 1e-30
    pairs = len(variances) // 2 * 2
    variances[:pairs] = variances[:pairs].reshape(-1, 2).mean(axis=1).repeat(2)
    # A channel that is mostly noise, as a gate current is, must not spoil the fundamental.
    balance = np.sqrt(np.minimum(2 * variances[0] / variances, 1))
    decay = effective * (variances * balance**2).mean() / max(at.weights @ at.weights, 1.0)
    # Early residuals are large because training is unfinished, and the decay that they ask for would kill units.
    return replace(at, balance=balance, decay=max(min(decay, 2 * at.decay), _LEAST_DECAY * curvatures[-1], 1e-30))


def _iterate(exact: Problem, at: Progress) -> Iterator[tuple[Progress, Real]]:
    """One iteration after another, with its residuals. Once they gain nothing, it stays where it is."""
    residuals = exact.residuals(at.weights)
    while not at.settled:
        rough, gained = exact.single.residuals(at.weights), 0.0
        off, size = (np.linalg.norm(one * at.factors(exact)) for one in (rough - residuals, residuals))
        problem, residuals = (exact.single, rough) if off < _ROUNDING * size else (exact, residuals)
        for count in range(1, _REVIEW + 1):
            jacobian = Jacobian(problem, at.weights, at.factors(problem))
            at, residuals, gain = _step(problem, at, residuals, jacobian)
            gained += gain
            if count == _REVIEW:
                residuals = exact.residuals(at.weights)
                before, at = at, _reviewed(problem, at, residuals, jacobian)
                at = replace(at, settled=gained < _SETTLED and abs(np.log(at.decay / before.decay)) < 0.1)
            yield at, residuals
    while True:
        yield at, residuals


def _step(problem: Problem, at: Progress, residuals: Real, jacobian: Jacobian) -> tuple[Progress, Real, float]:
    """The step bends with the valley, by the second derivative along it, which saves most of the iterations."""
    from scipy.linalg import LinAlgError, cho_factor, cho_solve

    factors, damping, normal = at.factors(problem), at.damping, jacobian.normal

    def cost(errors: Real, weights: Real) -> float:
        return float(((errors * factors) ** 2).sum() + at.decay * weights @ weights)

    before = cost(residuals, at.weights)
    downhill = jacobian.backward(residuals * factors) - at.decay * at.weights
    for _ in range(12):
        try:
            factor = cho_factor(normal + (at.decay + damping) * np.eye(len(normal)), check_finite=False)
        except LinAlgError:
            damping *= 10
            continue
        step = cho_solve(factor, downhill, check_finite=False)
        near = (problem.residuals(at.weights + 0.1 * step) - residuals) * factors
        bend = jacobian.backward(100 * near + 10 * jacobian.forward(step))
        weights = at.weights + step + cho_solve(factor, bend, check_finite=False)
        found = problem.residuals(weights)
        if (after := cost(found, weights)) < before:
            return replace(at, weights=weights, damping=max(damping / 3, at.decay / 100)), found, 1 - after / before
        damping *= 4
    return at, residuals, 0.0


def decibels(error: float, power: float) -> float:
    return float(10 * np.log10(max(error / power, 1e-30))) if power else np.nan


def _nmse_db(problem: Problem, residuals: Real) -> float:
    """Of the waves, without the current."""
    waves = residuals.shape[1] // 2 * 2
    return decibels((residuals[:, :waves] ** 2).sum(), (problem.targets[:, :waves] ** 2).sum())


@dataclass(frozen=True, eq=False)
class Trained:
    """Each port's training when the held-out states were predicted, and after it has gone on with them.

    history: (iteration, port, 2), the NMSE in dB of the trained states and of the held-out ones.
    """

    tested: list[Progress]
    final: list[Progress]
    history: Real


def _stretch(
    pool: Executor,
    ports: list[tuple[Problem, Problem | None]],
    now: list[Progress],
    steps: range,
    tell: Callable[[int], None],
) -> list[Array]:
    """The history of these iterations, and then each port's packed progress."""
    runs, history = [_iterate(trained, at) for (trained, _), at in zip(ports, now, strict=True)], []

    def advance(port: int) -> tuple[Progress, list[float]]:
        (at, residuals), (trained, held) = next(runs[port]), ports[port]
        return at, [_nmse_db(trained, residuals), _nmse_db(held, held.residuals(at.weights)) if held else np.nan]

    for done in steps:
        tell(done)
        found = list(pool.map(advance, range(len(ports))))
        now = [at for at, _ in found]
        history.append([errors for _, errors in found])
        if all(at.settled for at in now):
            break
    return [np.array(history), *(at.packed() for at in now)]


def train(pool: Executor, problems: list[Problem], held: Array, iterations: int, seed: int) -> Trained:
    """Train without the held-out states, and then for a fifth as long with them. A resumed run skips what is done."""
    generator, total = np.random.default_rng(seed), iterations + max(iterations // 5, 1)
    show, reached, history = current_settings().progress or (lambda *_: None), [], []
    now = [Progress(one.form.initial(generator), np.ones(len(one.analysis))) for one in problems]
    data = [array for one in problems for array in (one.x[:, 0], one.targets, one.noise)]
    without: list[tuple[Problem, Problem | None]] = [(one.of(~held), one.of(held)) for one in problems]
    whole: list[tuple[Problem, Problem | None]] = [(one, None) for one in problems]
    for ports, first, last in ((without, 0, iterations), (whole, iterations, total)):
        now = [replace(at, settled=False) for at in now]
        for start in range(first, last, _KEPT):
            steps = range(start, min(start + _KEPT, last))
            work = partial(_stretch, pool, ports, now, steps, lambda done: show(done, total))
            identity = repr((problems[0].form, steps, first)), *data, *(at.packed() for at in now)
            errors, *packed = checkpoints.compute_or_resume(work, *identity)
            now = [at.unpacked(flat) for at, flat in zip(now, packed, strict=True)]
            history += [errors] * (ports is without)
            if all(at.settled for at in now):
                break
        reached.append(now)
    show(total, total)
    return Trained(reached[0], reached[1], np.concatenate(history))
