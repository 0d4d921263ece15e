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
    """The ring that each radius is on, numbered outwards from 0.

    The radii are split where the gaps between rings stand out most from those within them. If none do, all are ring 0.
    """
    order = np.argsort(radii)
    gaps = np.diff(radii[order])
    widest_gaps = np.append(np.sort(gaps)[::-1], 0)[: len(radii) // 3 + 1]
    contrast = widest_gaps[:-1] / np.maximum(widest_gaps[1:], 0.005 * radii.max())
    ring = np.zeros(len(radii), np.int64)
    if len(contrast) and contrast.max() > 1.5 and np.ptp(radii) > 0.15 * radii.max():
        ring[order] = np.cumsum(np.r_[False, gaps >= widest_gaps[contrast.argmax()]])
    return ring


def _ideal_ring(values: Complex) -> Complex | None:
    """The nearest points with one radius and evenly spaced, equally visited phases. None if they are not near."""
    phases = np.angle(values)
    order = np.argsort(phases)
    gaps = np.diff(phases[order], prepend=phases[order[-1]] - 2 * np.pi)
    starts_a_phase = gaps > 0.3 * gaps.max()
    phase_count = int(starts_a_phase.sum())
    step = np.empty(len(values), np.int64)
    step[order] = np.cumsum(starts_a_phase) % phase_count
    turns = np.exp(2j * np.pi * step / phase_count)
    ideal = turns * (values * turns.conj()).mean()
    if phase_count < 3 or np.ptp(np.bincount(step)):
        return None
    if np.abs(np.angle(values / ideal)).max() > max(_MOST_SLIP, 2.1 / phase_count):
        return None
    return ideal


def _ideal_grid(values: Complex) -> Complex | None:
    """The grid of rings that the bench aimed at, about its centre. None if the values follow no such grid."""
    values = values - values.mean()
    ring = rings(np.abs(values))
    grid = np.zeros_like(values)
    for number in range(ring.max() + 1):
        on_ring = ring == number
        if np.abs(values[on_ring]).mean() > 0.08 * np.abs(values).max():  # a smaller ring is the centre
            if (ideal := _ideal_ring(values[on_ring])) is None:
                return None
            grid[on_ring] = ideal
    return grid


def _solve(projection: Real, whitening: Real, columns: Real, outputs: Real) -> Real:
    return whitening @ solve(projection @ columns @ whitening, projection @ outputs)


def solver(data: Measurements, form: Polynomial, columns: Real, outputs: Real) -> Solver:
    """Project the outputs, and the model's terms, on the harmonics of each ring's phase, and make them agree.

    On an exact grid that is a Fourier transform of each ring and a polynomial in the radius. Off it, projecting the
    terms too takes out the leakage from one phase coefficient to another.
    """
    projection: Array = np.zeros(columns.swapaxes(-1, -2).shape)
    for point, count in enumerate(data.points.counts):
        grids = []
        for name in form.inputs:
            if (grid := _ideal_grid(pick(data.a[point, :count], name))) is None:
                reason = (
                    f'{name} is not on rings of evenly spaced phases. Measure those, or use method = "least-squares"'
                )
                raise data.refusal("the Fourier coefficients", point, reason)
            grids.append(grid / np.abs(grid).max())
        basis, singular_values, _ = np.linalg.svd(form.columns_at(grids, (count,)), full_matrices=False)
        if singular_values[-1] < 1e-9 * singular_values[0]:
            reason = "its rings and phases are too few for this order. Measure more, or lower `order`"
            raise data.refusal("the Fourier coefficients", point, reason)
        projection[point, :, :count] = basis.T
    whitening = whitener(columns)
    gain = whitening @ solve(projection @ columns @ whitening, projection)
    return Solver(partial(_solve, projection, whitening), gain[:, None], columns[:, None])
