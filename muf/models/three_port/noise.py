"""The covariance of the three-port model's residuals, which sets the weights of its fit.

A residual, b - model(a), holds the noise of the incident waves too, amplified by the device. Where the declared noise
does not explain the residuals, more is added: equal noise on all four waves, or, if that is clearly wrong, the most
likely mixture of constant and proportional noise on each.
"""

from dataclasses import dataclass

import numpy as np

from ...engine import Array, Complex, Real

_MIXTURE_GAIN = 16  # in twice the log-likelihood: chance alone gives that less than once in a hundred times
_FLOOR = 1e-6  # of the largest incident wave; no fit is pressed further


@dataclass(frozen=True, eq=False)
class Noise:
    """Covariances (state, 8, 8) of the reals of a1, a2, b1 and b2.

    `added` is what the residuals call for beyond the `declared` noise. `explained` says that the declared noise
    suffices.
    """

    declared: Real
    added: Real
    explained: bool


def residual_covariance(covariance: Real, by_wave: Real) -> Real:
    """The residuals' covariance (..., state, 4, 4), from the waves' and the model's derivatives (state, 4, 4)."""
    mixing = residual_slopes(by_wave)
    return mixing @ covariance @ mixing.swapaxes(-1, -2)


def residual_slopes(by_wave: Real) -> Real:
    """The residuals' derivatives by the eight reals of the waves."""
    return np.concatenate([-by_wave, np.broadcast_to(np.eye(4), by_wave.shape)], axis=-1)


def whitening(covariance: Real) -> Real:
    return np.linalg.inv(np.linalg.cholesky(covariance))


def equal(states: int, size: float) -> Noise:
    """Noise of one size on every wave."""
    return Noise(np.zeros((states, 8, 8)), np.broadcast_to(size**2 * np.eye(8), (states, 8, 8)), False)


def _patterns(waves: Complex) -> Real:
    """(pattern, state, 8): the variances that each kind of noise gives. The first is equal noise."""
    constant = np.array([[1, 1, 1, 1], [1, 1, 0, 0], [1, 0, 1, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    power = np.abs(waves) ** 2
    drive = power[:, :1] * np.array([[0, 0, 1, 0], [0, 0, 0, 1]])[:, None]
    return np.concatenate([constant[:, None] * np.ones_like(power), power[None], drive]).repeat(2, axis=-1)


def _most_likely(known: Real, patterns: Real, residuals: Real, sizes: Real, steps: int) -> tuple[Real, float]:
    """The most likely sizes, none negative, of the covariance: known + the sum of sizes times patterns.

    They are found by Fisher scoring. Also returns -2 log likelihood.
    """
    from scipy.optimize import nnls

    best = sizes, np.inf
    for _ in range(steps + 1):
        white = whitening(known + np.tensordot(sizes, patterns, 1))
        errors = (white @ residuals[..., None])[..., 0]
        cost = float((errors**2).sum() - 2 * np.log(np.diagonal(white, axis1=1, axis2=2)).sum())
        if abs(cost - best[1]) < 0.3:
            break
        if cost > best[1]:
            sizes = (sizes + best[0]) / 2
            continue
        best = sizes, cost
        design = (white @ patterns @ white.swapaxes(1, 2)).reshape(len(patterns), -1)
        target = errors[:, :, None] * errors[:, None, :] - np.eye(4)
        scale = np.linalg.norm(design, axis=1)
        if not (np.isfinite(design / scale[:, None]).all() and np.isfinite(cost)):
            raise np.linalg.LinAlgError("the fit has diverged")
        proposed = nnls(design.T / scale, target.ravel() + sizes @ design, maxiter=200)[0] / scale
        sizes = np.maximum(proposed, 0.01 * sizes)  # a step to zero could leave a direction with no noise at all
    return best


def estimate(declared: Real, waves: Complex, by_wave: Real, residuals: Real, used: Array, dof: int) -> Noise:
    """The noise that explains the residuals of the used states.

    `waves` is (state, 4). `residuals` (state, 4) have been enlarged by what the fit took from them.
    """
    from scipy import special

    least = (_FLOOR * np.abs(waves[used, 0]).max()) ** 2 + 1e-6 * np.trace(declared, axis1=1, axis2=2).mean()
    floor = np.broadcast_to(least * np.eye(8), declared.shape)
    known, errors = residual_covariance(declared + floor, by_wave)[used], residuals[used]
    excess = float(((whitening(known) @ errors[..., None]) ** 2).mean())
    if special.chdtrc(dof, dof * excess) > 0.05:
        return Noise(declared, floor, True)
    variances, mixing = _patterns(waves), residual_slopes(by_wave[used])
    patterns = (mixing * variances[:, used, None, :]) @ mixing.swapaxes(1, 2)
    start = ((whitening(patterns[0]) @ errors[..., None]) ** 2).mean(keepdims=True).ravel()
    simple, simple_cost = _most_likely(known, patterns[:1], errors, start, 4)
    simple = np.pad(simple, (0, len(patterns) - 1))
    mixed, mixed_cost = _most_likely(known, patterns, errors, simple, 8)
    sizes = mixed if simple_cost - mixed_cost > _MIXTURE_GAIN * errors.size / dof else simple
    return Noise(declared, floor + np.tensordot(sizes, variances, 1)[..., None] * np.eye(8), False)
