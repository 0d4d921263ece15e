"""Smoothing a table whose drives lie so close that noise would set its slopes.

A curve through every noisy point wiggles, and its slope sets the sensitivity to the power calibration. So each value
is replaced by that of a local parabola in drive power, but only where the table's scatter about it looks like noise.
"""

from dataclasses import dataclass

import numpy as np

from ...engine import Array, Real

_SPAN_DB = 2.5
_LEAST_POINTS = 7


@dataclass(frozen=True, eq=False)
class Smoother:
    """`matrix` is (point, point), and `chosen` (point, column) says where it applies."""

    matrix: Real
    chosen: Array

    def __call__(self, values: Real) -> Real:
        return np.where(self.chosen, self.matrix @ values, values)


def choose(axis: Real, values: Real, noise: Real) -> Smoother | None:
    """For nominal `values` (point, column), whose errors of size `noise` are independent from point to point."""
    from scipy import special

    levels = 20 * np.log10(axis)
    centres = np.clip(levels, levels[0] + _SPAN_DB / 2, levels[-1] - _SPAN_DB / 2)
    near = np.abs(levels - centres[:, None]) <= _SPAN_DB / 2 + 0.05
    counts = near.sum(axis=1, keepdims=True)
    if not (counts >= _LEAST_POINTS).any():
        return None
    offsets = (axis / axis[:, None]) ** 2 - 1
    # Tapered, or each point that enters the window would put a step into the curve.
    taper = near * np.sqrt(np.maximum(1 - ((levels - centres[:, None]) / (0.6 * _SPAN_DB)) ** 2, 0))
    matrix = np.linalg.pinv(taper[..., None] * offsets[..., None] ** np.arange(3))[:, 0] * taper
    rough = np.eye(len(axis)) - matrix
    with np.errstate(invalid="ignore", divide="ignore"):
        scatter = near @ np.nan_to_num((rough @ values) ** 2 / (rough**2 @ noise**2), posinf=1e100)
    # Too much scatter is real structure. Too little means that the errors are not independent, and do not average.
    chance = special.chdtrc(counts, scatter)
    chosen = (counts >= _LEAST_POINTS) & (chance > 1e-3) & (chance < 1 - 1e-4)
    return Smoother(matrix, chosen) if chosen.any() else None
