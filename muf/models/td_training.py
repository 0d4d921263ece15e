"""Levenberg-Marquardt training of one port's function, with a weight decay that the data choose.

The decay follows the evidence rule: it is the residual variance times the effective number of weights, over the sum
of the squared weights. So noisy or sparse data give a smoother function, with nothing to tune.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..engine.arrays import Array, Real
from .td_forms import Form

_BLOCK = 2**16  # values in one layer of a block of states, so that it stays in the cache
_REVIEW = 5  # iterations between choices of the decay and of the channels' weights
_LEAST_DECAY = 1e-13  # of the largest curvature, below which the normal equations would lose their digits
_SETTLED = 2e-3  # the share of the cost that the iterations between two reviews must gain


def blocks(count: int, each: int) -> Iterator[slice]:
    length = max(_BLOCK // each, 1)
    return (slice(start, start + length) for start in range(0, count, length))


@dataclass(frozen=True, eq=False)
class Problem:
    """Make `analysis` (channel, time) @ form(x) match `targets` (state, channel). The first two channels are B_p1.

    x: (state, time, feature). emphasis: (state), a factor on each state's errors.
    noise: (state, channel), the declared standard uncertainty of each target.
    """

    form: Form
    x: Real
    analysis: Real
    targets: Real
    emphasis: Real
    noise: Real

    def of(self, states: Array) -> "Problem":
        return replace(self, **{name: getattr(self, name)[states] for name in ("x", "targets", "emphasis", "noise")})

    def moved(self, change: Real) -> "Problem":
        return replace(self, x=self.x + change)

    def _blocks(self) -> Iterator[Real]:
        return (self.x[block] for block in blocks(len(self.x), self.x.shape[1] * self.form.width))

    def residuals(self, weights: Real) -> Real:
        values = np.concatenate([self.form.value(x, weights) for x in self._blocks()])
        return self.targets - values @ self.analysis.T

    def jacobian(self, weights: Real) -> Real:
        return np.concatenate([self.form.jacobian(x, weights, self.analysis) for x in self._blocks()])


@dataclass(frozen=True, eq=False)
class Progress:
    """Where a training stands. `balance` (channel) is a factor on each channel's errors."""

    weights: Real
    balance: Real
    decay: float = 1e-4
    damping: float = 1.0

    def factors(self, problem: Problem) -> Real:
        return problem.emphasis[:, None] * self.balance


def _reviewed(problem: Problem, at: Progress, residuals: Real, normal: Real) -> Progress:
    curvatures = np.maximum(np.linalg.eigvalsh(normal), 0)
    effective = (curvatures / (curvatures + at.decay)).sum()
    found, declared = (((one * problem.emphasis[:, None]) ** 2).mean(axis=0) for one in (residuals, problem.noise))
    variances = np.maximum(found * residuals.size / max(residuals.size - effective, 1), declared) + 1e-30
    pairs = len(variances) // 2 * 2
    variances[:pairs] = variances[:pairs].reshape(-1, 2).mean(axis=1).repeat(2)
    # A channel that is mostly noise, as a gate current is, must not spoil the fundamental.
    balance = np.sqrt(np.minimum(2 * variances[0] / variances, 1))
    decay = effective * (variances * balance**2).mean() / max(at.weights @ at.weights, 1.0)
    # Early residuals are large because training is unfinished, and the decay that they ask for would kill units.
    return replace(at, balance=balance, decay=max(min(decay, 2 * at.decay), _LEAST_DECAY * curvatures[-1], 1e-30))


def train(problem: Problem, at: Progress) -> Iterator[Progress]:
    """One iteration after another, until they gain nothing."""
    residuals, gained, count = problem.residuals(at.weights), 0.0, 0
    while True:
        factors = at.factors(problem)
        jacobian = problem.jacobian(at.weights)
        jacobian *= factors[..., None]
        jacobian = jacobian.reshape(factors.size, -1)
        normal = jacobian.T @ jacobian
        at, residuals, gain = _step(problem, at, residuals, jacobian, normal)
        gained, count = gained + gain, count + 1
        if count % _REVIEW == 0:
            before, at = at, _reviewed(problem, at, residuals, normal)
            if gained < _SETTLED and abs(np.log(at.decay / before.decay)) < 0.1:
                return
            gained = 0.0
        yield at


def _step(
    problem: Problem, at: Progress, residuals: Real, jacobian: Real, normal: Real
) -> tuple[Progress, Real, float]:
    """The step bends with the valley, by the second derivative along it, which saves most of the iterations."""
    from scipy.linalg import LinAlgError, cho_factor, cho_solve

    factors, damping = at.factors(problem), at.damping

    def cost(errors: Real, weights: Real) -> float:
        return float(((errors * factors) ** 2).sum() + at.decay * weights @ weights)

    before = cost(residuals, at.weights)
    downhill = (residuals * factors).ravel() @ jacobian - at.decay * at.weights
    for _ in range(12):
        try:
            factor = cho_factor(normal + (at.decay + damping) * np.eye(len(normal)), check_finite=False)
        except LinAlgError:
            damping *= 10
            continue
        step = cho_solve(factor, downhill, check_finite=False)
        near = ((problem.residuals(at.weights + 0.1 * step) - residuals) * factors).ravel()
        bend = (100 * near + 10 * (jacobian @ step)) @ jacobian
        weights = at.weights + step + cho_solve(factor, bend, check_finite=False)
        found = problem.residuals(weights)
        if (after := cost(found, weights)) < before:
            return replace(at, weights=weights, damping=max(damping / 3, at.decay / 100)), found, 1 - after / before
        damping *= 4
    return at, residuals, 0.0
