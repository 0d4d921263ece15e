"""Choosing the sign of a square root along frequency."""

import numpy as np

from ..engine import Array, Complex, Real, warn

_GAP = 10  # times the usual step of frequency


def gaps(freq_hz: Real) -> Array:
    """For each step, whether it leaves one band for another, as from the fundamentals to their harmonics."""
    steps = np.diff(freq_hz)
    return steps > _GAP * np.median(steps) if len(steps) else np.zeros(0, bool)


def _wrapped(phase: Real) -> Real:
    return (phase + np.pi) % (2 * np.pi) - np.pi


def follow_sign(freq_hz: Real, relative: Complex, good: Array) -> Real:
    """The sign that brings `relative`, a value over its estimate, nearest to 1 at the lowest good frequency.

    From there it keeps the phase continuous.
    """
    return np.where((relative * np.exp(-1j * _followed_phase(freq_hz, relative, good))).real < 0, -1.0, 1.0)


def transmission_root(freq_hz: Real, squared: Complex, delay: float | None, what: str | None) -> Complex:
    """The S21 of a reciprocal two-port, from S21 S12, with no jump of 180 degrees.

    Its sign is that nearest to a line of the given delay at the lowest frequency; or, with none, that whose phase
    extrapolates to zero at DC. If that is in doubt, a warning names `what`.
    """
    root, in_doubt = followed_root(freq_hz, squared, delay)
    if what and in_doubt:
        warn(f"the sign of the transmission of {what} is in doubt: give its `delay`, within an eighth of a period")
    return root


def followed_root(freq_hz: Real, squared: Complex, delay: float | None) -> tuple[Complex, bool]:
    """As `transmission_root`, and whether its sign is in doubt."""
    root, usable = np.sqrt(squared), np.isfinite(squared) & (squared != 0)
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
    return np.where((relative * np.exp(-1j * (phase - np.pi * half_turns))).real < 0, -root, root), bool(in_doubt)


def _trend(grid: Real, phase: Real) -> Real:
    """The phase that its usual rate of change gives each frequency.

    A gap would magnify the noise of that rate into whole turns. It is crossed at the slope of the bands as wholes, or
    level if noise could explain that slope.
    """
    if len(grid) <= 3:
        return np.zeros(len(grid))
    steps, wide = np.diff(grid), gaps(grid)
    rate = across = float(np.median(_wrapped(np.diff(phase)) / steps))
    if wide.any():
        band = np.cumsum(np.r_[False, wide])
        x, y = (
            one - (np.bincount(band, one) / np.bincount(band))[band] for one in (grid, np.unwrap(phase - rate * grid))
        )
        extra = x @ y / (x @ x)
        u = np.linalg.norm(y - extra * x) / np.sqrt(max(len(x) - band[-1] - 2, 1) * (x @ x))
        across = rate + extra if abs(rate + extra) > 5 * u else 0.0
    return np.cumsum(np.r_[0, np.where(wide, across, rate) * steps])


def _followed_phase(freq_hz: Real, relative: Complex, good: Array) -> Real:
    """The continuous phase of `relative` or its negative, within 90 degrees of zero at the lowest good frequency."""
    usable = np.isfinite(relative) & (relative != 0)
    points = np.flatnonzero(good & usable if (good & usable).any() else usable)
    if not len(points):
        return np.zeros(len(freq_hz))
    grid, doubled = freq_hz[points], np.angle(relative[points] ** 2)
    trend = _trend(grid, doubled)
    rates = np.diff(trend) / np.diff(grid) if len(grid) > 1 else np.zeros(1)
    beyond = rates[0] * np.minimum(freq_hz - grid[0], 0) + rates[-1] * np.maximum(freq_hz - grid[-1], 0)
    trend = np.interp(freq_hz, grid, trend) + beyond
    rest = doubled - trend[points]
    if len(points) > 3:  # leave out lone points that stray from both neighbours, or one would flip all later signs
        steps = np.abs(_wrapped(np.diff(rest)))
        detour = steps[1:] + steps[:-1] - np.abs(_wrapped(rest[2:] - rest[:-2]))
        ends = [steps[end] > np.pi / 2 > steps[inner] for end, inner in ((0, 1), (-1, -2))]
        kept = ~np.concatenate([ends[:1], (detour > np.pi / 2) & (np.minimum(steps[1:], steps[:-1]) > 1), ends[1:]])
        if kept.any():
            points, rest = points[kept], rest[kept]
    rest = np.unwrap(rest)
    start = rest[0] + trend[points[0]]
    return (np.interp(freq_hz, freq_hz[points], rest) + trend + _wrapped(start) - start) / 2
