"""Choosing the sign of a square root along frequency."""

import numpy as np

from ..engine import Array, Complex, Real, warn

_GAP = 10  # a step of frequency that is this many times the median step is a gap between bands


def gaps(freq_hz: Real) -> Array:
    """For each step, whether it leaves one band for another, as from the fundamentals to their harmonics."""
    steps = np.diff(freq_hz)
    return steps > _GAP * np.median(steps) if len(steps) else np.zeros(0, bool)


def _wrapped(phase: Real) -> Real:
    """A phase in radians, brought between -pi and pi."""
    return (phase + np.pi) % (2 * np.pi) - np.pi


def follow_sign(freq_hz: Real, relative: Complex, good: Array) -> Real:
    """The sign that brings `relative`, a value over its estimate, nearest to 1 at the lowest good frequency.

    At the other frequencies, the sign is the one that keeps the phase continuous.
    """
    return np.where((relative * np.exp(-1j * _followed_phase(freq_hz, relative, good))).real < 0, -1.0, 1.0)


def transmission_root(freq_hz: Real, squared: Complex, delay: float | None, name: str | None) -> Complex:
    """The S21 of a reciprocal two-port from `squared`, which is S21 S12, with no jump of 180 degrees.

    At the lowest frequency, its sign is the one nearest to a line of this `delay` in seconds. With no delay, it is the
    one whose phase extrapolates to zero at DC. If the sign is in doubt and a `name` is given, a warning says so.
    """
    root, in_doubt = followed_root(freq_hz, squared, delay)
    if name and in_doubt:
        warn(
            f"the sign of the transmission of {name} is in doubt: give its `delay`, within an eighth of a period. "
            "If that is right, are an open and a short swapped at one end?"
        )
    return root


def followed_root(freq_hz: Real, squared: Complex, delay: float | None) -> tuple[Complex, bool]:
    """The root that `transmission_root` gives, and whether its sign is in doubt."""
    root = np.sqrt(squared)
    usable = np.isfinite(squared) & (squared != 0)
    relative = root * np.exp(2j * np.pi * freq_hz * (delay or 0))
    if not usable.any():
        return root, False
    phase = _followed_phase(freq_hz, relative, usable)
    start = phase[usable][0]
    if delay is None and usable.sum() > 1:
        low = np.flatnonzero(usable)[: max(usable.sum() // 2, 2)]
        start = np.polynomial.polynomial.polyfit(freq_hz[low] / freq_hz[low[-1]], phase[low], 1)[0]
    half_turns = np.rint(start / np.pi)
    in_doubt = abs(start - np.pi * half_turns) > np.pi / 4 or (delay is None and usable.sum() == 1)
    flipped = (relative * np.exp(-1j * (phase - np.pi * half_turns))).real < 0
    return np.where(flipped, -root, root), bool(in_doubt)


def _trend(grid: Real, phase: Real) -> Real:
    """The phase at each frequency, if it started at zero and changed at its median rate.

    Across a gap, the noise of that rate would grow into whole turns. So a gap is crossed at the slope of a straight
    line fitted to the whole of each band, or with no slope if noise could explain the fitted one.
    """
    if len(grid) <= 3:
        return np.zeros(len(grid))
    steps, is_gap = np.diff(grid), gaps(grid)
    rate = gap_rate = float(np.median(_wrapped(np.diff(phase)) / steps))
    if is_gap.any():
        band = np.cumsum(np.r_[False, is_gap])
        x = _less_band_mean(grid, band)
        y = _less_band_mean(np.unwrap(phase - rate * grid), band)
        extra_rate = float(x @ y / (x @ x))
        u_rate = np.linalg.norm(y - extra_rate * x) / np.sqrt(max(len(x) - band[-1] - 2, 1) * (x @ x))
        gap_rate = rate + extra_rate if abs(rate + extra_rate) > 5 * u_rate else 0.0
    return np.cumsum(np.r_[0, np.where(is_gap, gap_rate, rate) * steps])


def _less_band_mean(values: Real, band: Array) -> Real:
    return values - (np.bincount(band, values) / np.bincount(band))[band]


def _strays(phase: Real) -> Array:
    """For each of four or more points, whether it alone lies far from its neighbours."""
    steps = np.abs(_wrapped(np.diff(phase)))
    detour = steps[1:] + steps[:-1] - np.abs(_wrapped(phase[2:] - phase[:-2]))
    inner = (detour > np.pi / 2) & (np.minimum(steps[1:], steps[:-1]) > 1)
    first = steps[0] > np.pi / 2 > steps[1]
    last = steps[-1] > np.pi / 2 > steps[-2]
    return np.concatenate([[first], inner, [last]])


def _followed_phase(freq_hz: Real, relative: Complex, good: Array) -> Real:
    """The continuous phase of `relative` or its negative, within 90 degrees of zero at the lowest good frequency."""
    usable = np.isfinite(relative) & (relative != 0)
    points = np.flatnonzero(good & usable if (good & usable).any() else usable)
    if not len(points):
        return np.zeros(len(freq_hz))
    grid = freq_hz[points]
    doubled = np.angle(relative[points] ** 2)  # the square is the same for either sign
    trend = _trend(grid, doubled)
    rates = np.diff(trend) / np.diff(grid) if len(grid) > 1 else np.zeros(1)
    extrapolation = rates[0] * np.minimum(freq_hz - grid[0], 0) + rates[-1] * np.maximum(freq_hz - grid[-1], 0)
    trend = np.interp(freq_hz, grid, trend) + extrapolation
    residual = doubled - trend[points]
    if len(points) > 3:
        kept = ~_strays(residual)  # or a single stray point would flip all later signs
        if kept.any():
            points, residual = points[kept], residual[kept]
    residual = np.unwrap(residual)
    start = residual[0] + trend[points[0]]
    return (np.interp(freq_hz, freq_hz[points], residual) + trend + _wrapped(start) - start) / 2
