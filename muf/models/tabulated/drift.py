"""On a mismatched bench the other waves move |A11|. Each state is moved back to its point's mean drive, along a slope
that the neighbouring points' fits give. So an error of one point's fit reaches the others, and its own through them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...engine import (
    PADDING,
    Array,
    Index,
    Operand,
    Quantity,
    Real,
    Term,
    Terms,
    add_terms,
    apply,
    as_pairs,
    from_pairs,
    tidy_term,
    warn,
)
from ..wave_data import independent_u
from . import interpolation
from .forms import Form, by_output, exponents
from .measurements import Measurements
from .residual_scatter import through

MOST_PASSES = 20
# The drives that give a slope: how many, and how many dB apart at least. Closer ones would give it their noise. Each
# choice is rougher than the last, but settles where the drive moves further.
STENCILS = ((5, 1.0), (5, 2.0), (3, 3.0), (3, 6.0))
_STEP = 1e-4  # of the drive
_LARGE_DB = 0.4
_FELT = 0.02  # of a coefficient's own noise: first order leaves out a neighbour's noise that adds less


def _slope_nodes(data: Measurements, count: int, spacing_db: float) -> list[Index]:
    """For each point, itself and then the neighbours in drive that give its slope."""
    found: dict[int, Array] = {}
    for sweep in data.points.sweeps:
        levels = 20 * np.log10(data.points.drive[sweep])
        for own, level in enumerate(levels):
            chosen = [own]
            for other in np.argsort(np.abs(levels - level), kind="stable"):
                if np.abs(levels[chosen] - levels[other]).min() > 0.9 * spacing_db:
                    chosen.append(int(other))
                if len(chosen) == count:
                    break
            found[sweep[own]] = sweep[chosen]
    return [found[point] for point in range(len(found))]


def distances(data: Measurements) -> Real:
    """(point, member): each state's drive, less its point's mean."""
    return data.a[..., 0, 0].real - data.points.drive[:, None]


@dataclass(frozen=True, eq=False)
class Chord:
    """One point's slopes, from the mean drive to each state's own, at that state's other waves.

    The fits of the nodes `near`, at the drives `axis`, are interpolated to three drives a small step apart. With no
    neighbour, the large waves follow the drive.
    """

    data: Measurements
    form: Form
    near: Index
    axis: Real

    @staticmethod
    def every(data: Measurements, form: Form, stencil: tuple[int, float]) -> list["Chord"]:
        return [Chord(data, form, near, data.points.drive[near]) for near in _slope_nodes(data, *stencil)]

    @cached_property
    def _drives(self) -> Real:
        return self.axis[0] * (1 + _STEP * np.array([-1, 0, 1]))

    @cached_property
    def _weights(self) -> Real:
        """(step, node)"""
        return interpolation.weights_at(self.axis[None], self._drives[None], len(self.axis))[1][0]

    @cached_property
    def _columns(self) -> Real:
        """(step, 1, member, column)"""
        a = self.data.a[self.near[0]]
        frames = self._weights @ self.data.frames[self.near]
        return self.form.columns(np.broadcast_to(a, (3, *a.shape)), frames[:, None])[:, None]

    @cached_property
    def _differences(self) -> Real:
        """(step, member): from the values at the three drives to the slope of a parabola's chord."""
        steps = (self.data.a[self.near[0], :, 0, 0].real / self.axis[0] - 1) / _STEP
        return np.array([steps - 1, -2 * steps, steps + 1]) / (2 * _STEP * self.axis[0])

    @cached_property
    def _factors(self) -> Real:
        """(step, node, term, output), on each node's coefficients."""
        powers = exponents(self.form, self.data.count, self.data.outputs.shape[-1])
        return (self.axis / self._drives[:, None])[..., None, None] ** powers

    def slopes(self, coefficients: Real) -> Real:
        """(member, output), from the nodes' coefficients."""
        values = self.form.value(self._columns, coefficients * self._factors, self.data.count)
        return np.einsum("sm,smo->mo", self._differences, np.einsum("sn,snmo->smo", self._weights, values))

    def rates(self, coefficients: Real) -> Real:
        """(term, output): the derivative of the point's own coefficients by the drive."""
        tables = np.einsum("sn,snto->sto", self._weights, coefficients * self._factors)
        return (tables[2] - tables[0]) / (2 * _STEP * self.axis[0])

    def by_coefficient(self, coefficients: Real, outputs: slice) -> Array:
        """(member, node, term): the derivatives of the slopes of these outputs, which are all alike."""
        channel = min(outputs.start // 2, self.data.count) + max(outputs.start - 2 * self.data.count, 0)
        found = self.form.derivatives(self._columns, coefficients * self._factors, self.data.count, channel)
        factors = self._weights[..., None] * self._factors[..., outputs.start]
        return (self._differences[:, None, :, None] * factors[:, :, None] * found).sum(axis=0).swapaxes(0, 1)

    def by_scale(self, coefficients: Real, scaling: Index) -> Real:
        """(node, member, output): the slopes' derivatives by the logarithm of a factor on all waves of one node."""
        found = np.zeros((len(self.near), *self.data.outputs.shape[1:]))
        for node in range(1, len(self.near)):
            for step in (-1e-3, 1e-3):
                factors = np.exp(step * (np.arange(len(self.near)) == node))
                moved = replace(self, axis=self.axis * factors)
                vars(moved)["_columns"] = self._columns
                found[node] += moved.slopes(coefficients * factors[:, None, None] ** scaling) / (2 * step)
        found[0] = -found.sum(axis=0)  # a factor on all nodes alike is taken out before
        return found


def scaling_of(data: Measurements, form: Form) -> Index:
    """(term, output): the power of a factor on all waves with which each coefficient changes."""
    sizes = [np.linalg.norm(form.columns(one * data.a, data.frames[:, None]), axis=(0, 1)) for one in (1, 1.01)]
    degrees = np.rint(np.log(sizes[1] / sizes[0]) / np.log(1.01)).astype(np.int64)
    return by_output(*form.scaling(degrees), data.count, data.outputs.shape[-1])


def powers_of(factor: Real, powers: Index) -> Real:
    """`factor[..., None, None] ** powers`, for few different powers."""
    each, places = np.unique(powers, return_inverse=True)
    return (factor[..., None] ** each).take(places.ravel(), axis=-1).reshape(*factor.shape, *powers.shape)


def _times(matrix: Array, values: Real) -> Real:
    """A matrix (point, term, point, term) on values (..., point, term, output); a complex one takes one wave."""
    if np.iscomplexobj(matrix) and values.shape[-1] == 2:
        return as_pairs(np.tensordot(from_pairs(values), matrix, ((-2, -1), (2, 3))))
    return np.moveaxis(np.tensordot(values, matrix.real, ((-3, -2), (2, 3))), -3, -1)


@dataclass(frozen=True, eq=False)
class _Sweep:
    """For the points of one fundamental and bias, errors with the slopes held become those with the slopes free.

    matrices: for each slice of the outputs, (point, term, point, term).
    by_scale: (point, point, term, output), the effect of the logarithm of a factor on the first point's waves.
    felt: (point, point), how much of the second's noise reaches the first, beside its own.
    """

    points: Index
    matrices: list[tuple[slice, Array]]
    by_scale: Real
    felt: Real

    def __call__(self, errors: Real, scales: Real, to: slice = slice(None), among: slice = slice(None)) -> Real:
        found = np.concatenate([_times(one[to, :, among], errors[..., own]) for own, one in self.matrices], axis=-1)
        return found + np.tensordot(scales, self.by_scale[among, to], 1)


def _settled(blocks: Sequence[Array], nodes: Sequence[Index], sizes: Real) -> Array:
    """The passes of the nominal fit, made on its errors. `sizes` (point, term) are the coefficients' units."""
    identity = np.eye(sizes.size).reshape(*sizes.shape, -1)
    matrix: Array = identity
    for _ in range(MOST_PASSES):
        before = matrix
        matrix = identity - np.array([np.tensordot(one, before[at]) for one, at in zip(blocks, nodes, strict=True)])
        if (np.abs(matrix - before) @ sizes.ravel() <= 1e-5 * sizes).all():
            break
    return matrix


def _sweep(points: Index, chords: Sequence[Chord], coefficients: Real, gain: Array, scaling: Index) -> _Sweep:
    data, size = chords[0].data, (len(points), coefficients.shape[1])
    waves, outputs = data.count, coefficients.shape[-1]
    pull = gain[points] * (distances(data) * data.points.weights)[points, None, None, :]
    nodes = [np.searchsorted(points, chords[point].near) for point in points]
    if gain.shape[1] == 1:
        kinds = [slice(0, 2 * waves), slice(2 * waves, outputs)][: 1 + (outputs > 2 * waves)]
    else:
        starts = [*range(0, 2 * waves, 2), *range(2 * waves, outputs)]
        kinds = [slice(start, start + 1 + (start < 2 * waves)) for start in starts]
    matrices, felt = [], np.zeros((len(points), len(points)))
    for channel, own in enumerate(kinds):
        channel %= gain.shape[1]
        blocks = [
            np.tensordot(pull[place, channel], chords[point].by_coefficient(coefficients[chords[point].near], own), 1)
            for place, point in enumerate(points)
        ]
        matrix = _settled(blocks, nodes, np.linalg.norm(gain[points, channel], axis=-1))
        matrices.append((own, matrix.reshape(*size, *size)))
        triangle = np.asarray(np.linalg.qr(gain[points, channel].conj().swapaxes(-1, -2), mode="r"))
        noise = triangle.conj().swapaxes(-1, -2)
        reaching = np.linalg.norm(matrix.reshape(-1, *size).swapaxes(0, 1) @ noise, axis=-1).T.reshape(*size, -1)
        felt = np.maximum(felt, (reaching / np.maximum(reaching.max(axis=-1, keepdims=True), 1e-300)).max(axis=1))
    direct = np.zeros((len(points), len(points), *coefficients.shape[1:]))
    for place, point in enumerate(points):
        changes = chords[point].by_scale(coefficients[chords[point].near], scaling)
        direct[nodes[place], place] = -through(pull[place : place + 1], changes[:, None], waves)[:, 0]
    by_scale = np.concatenate([_times(one, direct[..., own]) for own, one in matrices], axis=-1)
    return _Sweep(points, matrices, by_scale, felt)


@dataclass(frozen=True, eq=False)
class _FreeSlopes:
    """From a perturbed fit that held the nominal slopes to one that found its own. It is linear in the errors, once
    each point's waves are scaled back to the nominal drive; so an error of the power meter passes unchanged.
    """

    sweeps: list[_Sweep]
    coefficients: Real
    drive: Real
    scaling: Index

    def __call__(self, coefficients: Real, drive: Real) -> Real:
        factors = powers_of(drive / self.drive, self.scaling)
        errors, scales = coefficients / factors - self.coefficients, np.log(drive / self.drive)
        for sweep in self.sweeps:
            errors[..., sweep.points, :, :] = sweep(errors[..., sweep.points, :, :], scales[..., sweep.points])
        return (self.coefficients + errors) * factors

    @cached_property
    def _sources(self) -> list[list[tuple[int, int]]]:
        """For each sweep, the pairs of a point and one whose noise it feels; itself first."""
        felt = [np.where(np.eye(len(one.felt)), 2, one.felt) for one in self.sweeps]
        return [
            [(to, source) for to, row in enumerate(one) for source in np.argsort(-row)[: (row > _FELT).sum()]]
            for one in felt
        ]

    def _term(self, term: Term) -> Term:
        """The last output of the term's vectors holds the drive."""
        scales = term.vectors[:, :, 0, -1] / self.drive
        scaled = scales[..., None, None] * self.scaling * self.coefficients
        errors = term.vectors[..., :-1] - scaled
        variables = np.broadcast_to(term.variables[:, :, 0, 0], scales.shape)
        if all((variables[:, one.points] == variables[:, one.points[:1]]).all() for one in self.sweeps):
            for sweep in self.sweeps:
                scaled[:, sweep.points] += sweep(errors[:, sweep.points], scales[:, sweep.points])
            return Term(term.mechanism, term.variables, scaled)
        width = max(np.bincount([to for to, _ in pairs]).max() for pairs in self._sources)
        vectors, numbers = np.zeros((width, *errors.shape)), np.full((width, *scales.shape), PADDING)
        vectors[0], filled = scaled, np.zeros(len(self.drive), int)
        for sweep, pairs in zip(self.sweeps, self._sources, strict=True):
            for to, among in pairs:
                point, source = sweep.points[to], sweep.points[among : among + 1]
                found = sweep(errors[:, source], scales[:, source], slice(to, to + 1), slice(among, among + 1))
                vectors[filled[point], :, point] += found[:, 0]
                numbers[filled[point], :, point] = variables[:, source[0]]
                filled[point] += 1
        return tidy_term(term.mechanism, numbers.reshape(-1, len(self.drive)), vectors.reshape(-1, *errors.shape[1:]))

    def linear(self, operands: Sequence[Operand], results: Sequence[Array]) -> Sequence[Terms]:
        found, shape = {}, self.coefficients.shape
        for key, term in operands[0].terms.items():
            parts = [replace(term, vectors=np.pad(term.vectors, [(0, 0)] * 3 + [(0, 1)]))]
            if len(operands) > 1 and (drive := operands[1].terms.get(key)) and drive.rows:
                vectors = np.zeros((drive.rows, *shape[:2], shape[2] + 1))
                vectors[:, :, 0, -1] = drive.vectors
                parts.append(Term(drive.mechanism, drive.variables[..., None, None], vectors))
            both = add_terms([one for one in parts if one.rows] or parts)
            found[key] = self._term(both) if both.rows else term
        return [found]


def with_free_slopes(
    chords: Sequence[Chord], gain: Array, scaling: Index, coefficients: Quantity, drive: Quantity
) -> Quantity:
    """The coefficients with the slopes' errors too. `gain` is the nominal fit's, (point, channel, term, member)."""
    nominal, points = coefficients.nominal.values, chords[0].data.points
    sweeps = [_sweep(one, chords, nominal, gain, scaling) for one in points.sweeps]
    free = _FreeSlopes(sweeps, nominal, drive.nominal.values, scaling)
    return apply(free, coefficients, drive, mixes=coefficients.dims, returns=coefficients.dims, linear=free.linear)


def warn_of(data: Measurements, chords: Sequence[Chord]) -> None:
    noise = independent_u(data.waves.a)[data.points.members, 0, 0]
    drift = np.sqrt(np.maximum(data.mean(distances(data) ** 2 - 2 * noise**2), 0))
    drift_db = 20 * np.log10(1 + drift / data.points.drive)
    others = data.a.reshape(*noise.shape, -1)[..., 1:]
    movement = np.sqrt(data.mean((np.abs(others - others.mean(axis=1, keepdims=True)) ** 2).sum(axis=-1)))
    alone = np.array([len(one.near) == 1 for one in chords])
    if (alone & ((drift_db > 0.05) | (drift > np.maximum(3e-3 * movement, 1e-4 * data.points.drive)))).any():
        warn(
            f"|A11| moves with the other waves, by {drift_db[alone].max():.2g} dB rms. With one drive level, its "
            "effect is removed as if the device were linear; measure a second level, "
            f"{max(1, 10 * drift_db[alone].max()):.0f} dB or more away"
        )
    elif drift_db.max() > _LARGE_DB:
        warn(
            f"|A11| moves by {drift_db.max():.2f} dB rms within {data.points.describe(int(drift_db.argmax()))}. "
            "The uncertainty holds the noise of correcting for that, but not the correction's own error; "
            "level the drive, or check group_by"
        )
