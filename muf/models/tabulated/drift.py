"""Correcting for a drive that moves within an operating point, and the uncertainty of that correction.

On a mismatched bench the other waves move |A11|. Each state is moved back to its point's mean drive, along a slope that
the neighbouring points' fits give. So an error in one point's fit reaches the others, and returns through them.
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
from .forms import Form, adjoint, by_output, drive_exponents, multiply_outputs
from .measurements import Measurements

MOST_PASSES = 20
# The drives that give a slope: how many, and how many dB apart at least. Closer ones would give it their noise. Each
# choice is rougher than the last, but converges where the drive moves further.
STENCILS = ((5, 1.0), (5, 2.0), (3, 3.0), (3, 6.0))
_STEP = 1e-4  # of the drive, for a difference quotient
_LARGE_DRIFT_DB = 0.4
_LEAST_COUPLING = 0.02  # of a coefficient's own noise: first order leaves out a neighbour's noise that adds less


@dataclass(frozen=True, eq=False)
class Chord:
    """Gives one point's slopes, from the mean drive to each state's drive, at that state's other waves.

    `nodes` are the point itself and then its neighbours, and `axis` their drives. Their fits are interpolated to three
    drives a small step apart, which fix a parabola. With no neighbour, the large waves are proportional to the drive.
    The methods take the nodes' coefficients, (node, term, output).
    """

    data: Measurements
    form: Form
    nodes: Index
    axis: Real

    @cached_property
    def _drives(self) -> Real:
        return self.axis[0] * (1 + _STEP * np.array([-1, 0, 1]))

    @cached_property
    def _weights(self) -> Real:
        """(step, node): the weights that interpolate to the three drives."""
        return interpolation.weights_at(self.axis[None], self._drives[None], len(self.axis))[1][0]

    @cached_property
    def _columns(self) -> Real:
        """(step, 1, member, column): the form's columns for this point's states, in the frame of each drive."""
        a = self.data.a[self.nodes[0]]
        frames = self._weights @ self.data.frames[self.nodes]
        return self.form.columns(np.broadcast_to(a, (3, *a.shape)), frames[:, None])[:, None]

    @cached_property
    def _differences(self) -> Real:
        """(step, member): the weights that take the values at the three drives to the slope of the parabola's chord."""
        steps = (self.data.a[self.nodes[0], :, 0, 0].real / self.axis[0] - 1) / _STEP
        return np.array([steps - 1, -2 * steps, steps + 1]) / (2 * _STEP * self.axis[0])

    @cached_property
    def _factors(self) -> Real:
        """(step, node, term, output): the factors that scale each node's coefficients to each of the three drives."""
        exponents = drive_exponents(self.form, self.data.wave_count, self.data.outputs.shape[-1])
        return (self.axis / self._drives[:, None])[..., None, None] ** exponents

    def slopes(self, coefficients: Real) -> Real:
        """(member, output): each state's d(output)/d|A11|."""
        values = self.form.value(self._columns, coefficients * self._factors, self.data.wave_count)
        return np.einsum("sm,smo->mo", self._differences, np.einsum("sn,snmo->smo", self._weights, values))

    def rates(self, coefficients: Real) -> Real:
        """(term, output): the derivative of this point's coefficients by the drive."""
        tables = np.einsum("sn,snto->sto", self._weights, coefficients * self._factors)
        return (tables[2] - tables[0]) / (2 * _STEP * self.axis[0])

    def slopes_by_coefficient(self, coefficients: Real, outputs: slice) -> Array:
        """(member, node, term): the derivatives of the slopes of these outputs, which are all alike."""
        wave_count = self.data.wave_count
        channel = min(outputs.start // 2, wave_count) + max(outputs.start - 2 * wave_count, 0)
        derivatives = self.form.derivatives(self._columns, coefficients * self._factors, wave_count, channel)
        factors = self._weights[..., None] * self._factors[..., outputs.start]
        return (self._differences[:, None, :, None] * factors[:, :, None] * derivatives).sum(axis=0).swapaxes(0, 1)

    def slopes_by_scale(self, coefficients: Real, scaling: Index) -> Real:
        """(node, member, output): the slopes' derivatives by the logarithm of a factor on all waves of one node."""
        derivatives = np.zeros((len(self.nodes), *self.data.outputs.shape[1:]))
        for node in range(1, len(self.nodes)):
            for step in (-1e-3, 1e-3):
                factors = np.exp(step * (np.arange(len(self.nodes)) == node))
                scaled = replace(self, axis=self.axis * factors)
                vars(scaled)["_columns"] = self._columns  # the frames stay the nominal ones
                derivatives[node] += scaled.slopes(coefficients * factors[:, None, None] ** scaling) / (2 * step)
        derivatives[0] = -derivatives.sum(axis=0)  # a factor on all nodes alike is taken out beforehand
        return derivatives


def chords(data: Measurements, form: Form, node_count: int, spacing_db: float) -> list[Chord]:
    """Each point's chord. Its nodes are the nearest drives of the point's sweep that are about `spacing_db` apart."""
    by_point = {}
    for sweep in data.points.sweeps:
        levels_db = 20 * np.log10(data.points.drive[sweep])
        for position, level_db in enumerate(levels_db):
            chosen = [position]
            for neighbour in np.argsort(np.abs(levels_db - level_db), kind="stable"):
                if np.abs(levels_db[chosen] - levels_db[neighbour]).min() > 0.9 * spacing_db:
                    chosen.append(int(neighbour))
                if len(chosen) == node_count:
                    break
            nodes = sweep[chosen]
            by_point[sweep[position]] = Chord(data, form, nodes, data.points.drive[nodes])
    return [by_point[point] for point in range(len(by_point))]


def amplitude_scaling(data: Measurements, form: Form) -> Index:
    """(term, output): when all waves are multiplied by one factor, the power of it by which a coefficient changes."""
    size, larger_size = (
        np.linalg.norm(form.columns(factor * data.a, data.frames[:, None]), axis=(0, 1)) for factor in (1, 1.01)
    )
    degrees = np.rint(np.log(larger_size / size) / np.log(1.01)).astype(np.int64)
    return by_output(*form.scaling(degrees), data.wave_count, data.outputs.shape[-1])


def powers_of(factor: Real, exponents: Index) -> Real:
    """`factor[..., None, None] ** exponents`, but quicker where few of the exponents differ."""
    distinct, positions = np.unique(exponents, return_inverse=True)
    return (factor[..., None] ** distinct).take(positions.ravel(), axis=-1).reshape(*factor.shape, *exponents.shape)


def _multiply(matrix: Array, values: Real) -> Real:
    """A matrix (point, term, point, term) times values (..., point, term, output). A complex one takes one wave."""
    if np.iscomplexobj(matrix) and values.shape[-1] == 2:
        return as_pairs(np.tensordot(from_pairs(values), matrix, ((-2, -1), (2, 3))))
    return np.moveaxis(np.tensordot(values, matrix.real, ((-3, -2), (2, 3))), -3, -1)


@dataclass(frozen=True, eq=False)
class _SweepFeedback:
    """Takes the coefficients' errors with fixed slopes to those with refitted slopes, for the points of one sweep.

    matrices: for each slice of the outputs, that map as (point, term, point, term).
    by_scale: (point, point, term, output), the effect of the logarithm of a factor on the first point's waves.
    coupling: (point, point), how much of the second point's noise reaches the first, relative to the largest share.
    """

    points: Index
    matrices: list[tuple[slice, Array]]
    by_scale: Real
    coupling: Real

    def __call__(
        self, errors: Real, log_scales: Real, targets: slice = slice(None), sources: slice = slice(None)
    ) -> Real:
        """The errors of the points `targets`, from the errors and the scale factors of the points `sources`."""
        parts = [_multiply(matrix[targets, :, sources], errors[..., outputs]) for outputs, matrix in self.matrices]
        return np.concatenate(parts, axis=-1) + np.tensordot(log_scales, self.by_scale[sources, targets], 1)

    @cached_property
    def coupled_pairs(self) -> list[tuple[int, int]]:
        """Each point with each point whose noise reaches it: itself first, and then the strongest."""
        coupling = np.where(np.eye(len(self.coupling)), 2, self.coupling)
        return [
            (target, source)
            for target, row in enumerate(coupling)
            for source in np.argsort(-row)[: (row > _LEAST_COUPLING).sum()]
        ]


def _iterate_errors(blocks: Sequence[Array], nodes: Sequence[Index], sizes: Real) -> Array:
    """Make the passes of the nominal fit on its errors, and give the matrix (point, term, point * term) that results.

    A point's block (term, node, term) takes its nodes' errors to its own. `sizes` (point, term) are their units.
    """
    identity = np.eye(sizes.size).reshape(*sizes.shape, -1)
    matrix: Array = identity
    for _ in range(MOST_PASSES):
        previous = matrix
        feedback = [np.tensordot(block, previous[stencil]) for block, stencil in zip(blocks, nodes, strict=True)]
        matrix = identity - np.array(feedback)
        if (np.abs(matrix - previous) @ sizes.ravel() <= 1e-5 * sizes).all():
            break
    return matrix


def _output_slices(wave_count: int, outputs: int, channels_alike: bool) -> list[slice]:
    """The outputs that share a matrix: all waves and all currents if the solver treats them alike, or each channel."""
    first_current = 2 * wave_count
    if not channels_alike:
        waves = [slice(start, start + 2) for start in range(0, first_current, 2)]
        return waves + [slice(start, start + 1) for start in range(first_current, outputs)]
    if outputs > first_current:
        return [slice(0, first_current), slice(first_current, outputs)]
    return [slice(0, first_current)]


def _noise_coupling(matrix: Array, gain: Array) -> Real:
    """(point, point): the `coupling` of one channel, from its matrix and its gain (point, term, member)."""
    shape = gain.shape[:2]
    noise_root = adjoint(np.asarray(np.linalg.qr(adjoint(gain), mode="r")))
    arriving = np.linalg.norm(matrix.reshape(-1, *shape).swapaxes(0, 1) @ noise_root, axis=-1).T.reshape(*shape, -1)
    return (arriving / np.maximum(arriving.max(axis=-1, keepdims=True), 1e-300)).max(axis=1)


def _sweep_feedback(
    points: Index, all_chords: Sequence[Chord], coefficients: Real, gain: Array, scaling: Index
) -> _SweepFeedback:
    sweep_chords = [all_chords[point] for point in points]
    data = sweep_chords[0].data
    shape = (len(points), coefficients.shape[1])
    # (point, channel, term, member): a change of a state's slope lowers the coefficients by this much.
    by_slope = gain[points] * (data.drive_offsets * data.points.weights)[points, None, None, :]
    nodes = [np.searchsorted(points, chord.nodes) for chord in sweep_chords]
    channels_alike = gain.shape[1] == 1
    matrices = []
    coupling = np.zeros((len(points), len(points)))
    for number, outputs in enumerate(_output_slices(data.wave_count, coefficients.shape[-1], channels_alike)):
        channel = 0 if channels_alike else number
        blocks = [
            np.tensordot(
                by_slope[position, channel], chord.slopes_by_coefficient(coefficients[chord.nodes], outputs), 1
            )
            for position, chord in enumerate(sweep_chords)
        ]
        matrix = _iterate_errors(blocks, nodes, np.linalg.norm(gain[points, channel], axis=-1))
        matrices.append((outputs, matrix.reshape(*shape, *shape)))
        coupling = np.maximum(coupling, _noise_coupling(matrix, gain[points, channel]))
    first_pass = np.zeros((len(points), len(points), *coefficients.shape[1:]))
    for position, chord in enumerate(sweep_chords):
        slope_changes = chord.slopes_by_scale(coefficients[chord.nodes], scaling)
        changes = multiply_outputs(by_slope[position : position + 1], slope_changes[:, None], data.wave_count)
        first_pass[nodes[position], position] = -changes[:, 0]
    by_scale = np.concatenate([_multiply(matrix, first_pass[..., outputs]) for outputs, matrix in matrices], axis=-1)
    return _SweepFeedback(points, matrices, by_scale, coupling)


@dataclass(frozen=True, eq=False)
class _SlopeErrors:
    """Takes a perturbed fit that kept the nominal slopes to one that found its own.

    The map is linear in the errors, once each point's waves are scaled back to the nominal drive. So an error of the
    power meter passes unchanged. `coefficients` and `drive` are the nominal ones.
    """

    sweeps: list[_SweepFeedback]
    coefficients: Real
    drive: Real
    scaling: Index

    def __call__(self, coefficients: Real, drive: Real) -> Real:
        factors = powers_of(drive / self.drive, self.scaling)
        errors = coefficients / factors - self.coefficients
        log_scales = np.log(drive / self.drive)
        for sweep in self.sweeps:
            errors[..., sweep.points, :, :] = sweep(errors[..., sweep.points, :, :], log_scales[..., sweep.points])
        return (self.coefficients + errors) * factors

    def _map_term(self, term: Term) -> Term:
        """The map on one first-order term, whose vectors hold the drive as one more output."""
        log_scales = term.vectors[:, :, 0, -1] / self.drive
        from_scale = log_scales[..., None, None] * self.scaling * self.coefficients
        errors = term.vectors[..., :-1] - from_scale
        variables = np.broadcast_to(term.variables[:, :, 0, 0], log_scales.shape)
        if all((variables[:, sweep.points] == variables[:, sweep.points[:1]]).all() for sweep in self.sweeps):
            for sweep in self.sweeps:
                from_scale[:, sweep.points] += sweep(errors[:, sweep.points], log_scales[:, sweep.points])
            return Term(term.mechanism, term.variables, from_scale)

        # The points have variables of their own, so each needs a layer of rows for every point whose noise reaches it.
        layers = max(np.bincount([target for target, _ in sweep.coupled_pairs]).max() for sweep in self.sweeps)
        vectors = np.zeros((layers, *errors.shape))
        vectors[0] = from_scale
        layer_variables = np.full((layers, *log_scales.shape), PADDING)
        next_layer = np.zeros(len(self.drive), int)
        for sweep in self.sweeps:
            for target, source in sweep.coupled_pairs:
                point, sources = sweep.points[target], slice(source, source + 1)
                origin = sweep.points[sources]
                arriving = sweep(errors[:, origin], log_scales[:, origin], slice(target, target + 1), sources)
                vectors[next_layer[point], :, point] += arriving[:, 0]
                layer_variables[next_layer[point], :, point] = variables[:, origin[0]]
                next_layer[point] += 1
        return tidy_term(
            term.mechanism, layer_variables.reshape(-1, len(self.drive)), vectors.reshape(-1, *errors.shape[1:])
        )

    def linear(self, operands: Sequence[Operand], results: Sequence[Array]) -> Sequence[Terms]:
        """The result's first-order terms, from those of the coefficients and of the drive."""
        points, terms, outputs = self.coefficients.shape
        mapped = {}
        for key, term in operands[0].terms.items():
            parts = [replace(term, vectors=np.pad(term.vectors, [(0, 0)] * 3 + [(0, 1)]))]
            drive = operands[1].terms.get(key) if len(operands) > 1 else None
            if drive and drive.rows:
                vectors = np.zeros((drive.rows, points, terms, outputs + 1))
                vectors[:, :, 0, -1] = drive.vectors
                parts.append(Term(drive.mechanism, drive.variables[..., None, None], vectors))
            joined = add_terms([part for part in parts if part.rows] or parts)
            mapped[key] = self._map_term(joined) if joined.rows else term
        return [mapped]


def with_slope_errors(
    all_chords: Sequence[Chord], gain: Array, scaling: Index, coefficients: Quantity, drive: Quantity
) -> Quantity:
    """The coefficients with the slopes' errors too. `gain` is the nominal fit's, (point, channel, term, member)."""
    nominal = coefficients.nominal.values
    sweeps = [_sweep_feedback(sweep, all_chords, nominal, gain, scaling) for sweep in all_chords[0].data.points.sweeps]
    stage = _SlopeErrors(sweeps, nominal, drive.nominal.values, scaling)
    return apply(stage, coefficients, drive, mixes=coefficients.dims, returns=coefficients.dims, linear=stage.linear)


def check_drift(data: Measurements, all_chords: Sequence[Chord]) -> None:
    """Warn where the drive moves, beyond its noise, by more than the slopes can be trusted to correct."""
    noise = independent_u(data.waves.a)[data.points.members, 0, 0]
    drift = np.sqrt(np.maximum(data.mean(data.drive_offsets**2 - 2 * noise**2), 0))
    drift_db = 20 * np.log10(1 + drift / data.points.drive)
    other_waves = data.a.reshape(*noise.shape, -1)[..., 1:]
    movement = np.sqrt(data.mean((np.abs(other_waves - other_waves.mean(axis=1, keepdims=True)) ** 2).sum(axis=-1)))
    noticeable = (drift_db > 0.05) | (drift > np.maximum(3e-3 * movement, 1e-4 * data.points.drive))
    no_neighbour = np.array([len(chord.nodes) == 1 for chord in all_chords])
    if (no_neighbour & noticeable).any():
        worst_db = drift_db[no_neighbour].max()
        warn(
            f"|A11| moves with the other waves, by {worst_db:.2g} dB rms. With one drive level, its effect is removed "
            f"as if the device were linear; measure a second level, {max(1, 10 * worst_db):.0f} dB or more away"
        )
    elif drift_db.max() > _LARGE_DRIFT_DB:
        warn(
            f"|A11| moves by {drift_db.max():.2f} dB rms within {data.points.describe(int(drift_db.argmax()))}. "
            "The uncertainty holds the noise of correcting for that, but not the correction's own error; "
            "level the drive, or check group_by"
        )
