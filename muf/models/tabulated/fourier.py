"""Fourier extraction, for inputs that were swept in even steps of phase around rings."""

from functools import partial

import numpy as np

from ...engine import Array, Complex, Index, Real, solve, whitener
from ..wave_data import pick
from .forms import Polynomial
from .measurements import Measurements
from .regression import Solver

_MOST_SLIP = np.radians(20)  # from the even phases; in a coarse sweep, a third of a step


def rings(radii: Real) -> Index:
    """Each radius's ring, from the split at which the gaps between rings stand out most. One ring if none does."""
    order = np.argsort(radii)
    gaps = np.diff(radii[order])
    sizes = np.append(np.sort(gaps)[::-1], 0)[: len(radii) // 3 + 1]
    contrast = sizes[:-1] / np.maximum(sizes[1:], 0.005 * radii.max())
    found = np.zeros(len(radii), np.int64)
    if len(contrast) and contrast.max() > 1.5 and np.ptp(radii) > 0.15 * radii.max():
        found[order] = np.cumsum(np.r_[False, gaps >= sizes[contrast.argmax()]])
    return found


def _even_ring(values: Complex) -> Complex | None:
    """The nearest points with one radius and evenly spaced, equally visited phases."""
    phases = np.angle(values)
    order = np.argsort(phases)
    gaps = np.diff(phases[order], prepend=phases[order[-1]] - 2 * np.pi)
    starts = gaps > 0.3 * gaps.max()
    count, step = int(starts.sum()), np.empty(len(values), np.int64)
    step[order] = np.cumsum(starts) % count
    turns = np.exp(2j * np.pi * step / count)
    ideal = turns * (values * turns.conj()).mean()
    if count < 3 or np.ptp(np.bincount(step)) or np.abs(np.angle(values / ideal)).max() > max(_MOST_SLIP, 2.1 / count):
        return None
    return ideal


def _on_grid(values: Complex) -> Complex | None:
    """The grid that was aimed at, about its own centre; None if the values follow none."""
    values = values - values.mean()
    ring, found = rings(np.abs(values)), np.zeros_like(values)
    for own in (ring == one for one in range(ring.max() + 1)):
        if np.abs(values[own]).mean() > 0.08 * np.abs(values).max():
            if (ideal := _even_ring(values[own])) is None:
                return None
            found[own] = ideal
    return found


def _solve(projection: Real, whitening: Real, columns: Real, outputs: Real) -> Real:
    return whitening @ solve(projection @ columns @ whitening, projection @ outputs)


def solver(data: Measurements, form: Polynomial, columns: Real, outputs: Real) -> Solver:
    """Project the outputs, and the model's terms, on the harmonics of each ring's phase, and make them agree.

    On an exact grid that is a Fourier transform of each ring and a polynomial in the radius. Off it, projecting the
    terms too takes out the leakage from one phase coefficient to another.
    """
    projection: Array = np.zeros(columns.swapaxes(-1, -2).shape)
    for point, count in enumerate(data.points.counts):
        grid = []
        for name in form.inputs:
            if (ideal := _on_grid(pick(data.a[point, :count], name))) is None:
                reason = (
                    f'{name} is not on rings of evenly spaced phases. Measure those, or use method = "least-squares"'
                )
                raise data.refusal("the Fourier coefficients", point, reason)
            grid.append(ideal / np.abs(ideal).max())
        left, values, _ = np.linalg.svd(form.of_inputs(grid, (count,)), full_matrices=False)
        if values[-1] < 1e-9 * values[0]:
            reason = "its rings and phases are too few for this order. Measure more, or lower `order`"
            raise data.refusal("the Fourier coefficients", point, reason)
        projection[point, :, :count] = left.T
    whitening = whitener(columns)
    gain = whitening @ solve(projection @ columns @ whitening, projection)
    return Solver(partial(_solve, projection, whitening), gain[:, None], columns[:, None])
