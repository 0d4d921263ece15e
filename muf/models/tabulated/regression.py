"""The fit that all tabulated families share: each operating point by least squares, at its mean drive.

A family brings a `Form`, and a `Solver` if least squares on the form's columns is not what it wants. Monte Carlo
repeats the fit. First order follows from each state's misfit through the nominal fit's gain, which is exact for a
model that fits, and costs one evaluation of the model where differences would cost a fit for every noisy reading.
Both hold the slopes that correct for a moving drive, whose errors `drift` then adds.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...engine import (
    Array,
    Complex,
    Index,
    Quantity,
    Real,
    Term,
    Terms,
    add_terms,
    apply,
    as_pairs,
    independent_noise,
    solve_whitened,
    terms_of,
    tidy_term,
    unpack_term,
    warn,
    whitener,
)
from ...rf.reference import UNPHASED_WAVES
from ..wave_data import normalised
from . import drift, drive_table
from .forms import Form, as_channels, as_outputs
from .measurements import Measurements
from .residual_scatter import LEAST_FREEDOM, Misfit, through


@dataclass(frozen=True, eq=False)
class Solver:
    """`solve(columns, outputs)` gives (..., point, term, output) from weighted (..., point, member, .) arrays.

    At the nominal fit, `gain` (point, channel, term, member) takes a change of the outputs to that of the
    coefficients, and `jacobian` (point, channel, member, term) takes that to the fitted values. Each wave and each
    current is a channel; the axis has length 1 where they are all alike.
    """

    solve: Callable[[Real, Real], Real]
    gain: Array
    jacobian: Array


MakeSolver = Callable[[Real, Real], Solver]


def _solve(whitening: Real, columns: Real, outputs: Real) -> Real:
    return solve_whitened(columns, outputs, whitening)


def least_squares(columns: Real, outputs: Real) -> Solver:
    whitening = whitener(columns)
    gain = whitening @ (columns @ whitening).swapaxes(-1, -2)
    return Solver(partial(_solve, whitening), gain[:, None], columns[:, None])


@dataclass(frozen=True, eq=False)
class NominalFit:
    """`slopes` (point, member, output) is d(output)/d|A11|, by which each state moves to its point's mean drive.

    `chords` is empty where the drive does not move.
    """

    data: Measurements
    form: Form
    chords: list[drift.Chord]
    solver: Solver
    slopes: Real
    outputs: Real
    coefficients: Real

    @cached_property
    def residuals(self) -> Real:
        fitted = self.form.value(self.data.design(self.form), self.coefficients, self.data.count)
        return self.outputs - fitted

    @cached_property
    def free(self) -> Real:
        """(point, member, output): one less each state's leverage."""
        leverage = np.einsum("pcmt,pctm->pmc", self.solver.jacobian, self.solver.gain).real
        channels = np.broadcast_to(leverage, as_channels(self.outputs, self.data.count).shape)
        return 1 - as_outputs(channels * (1 + 1j), self.data.count)

    def held_out_error(self) -> Real:
        """(channel): the NMSE of states left out in turn; infinite if a point has none to spare.

        It is the geometric mean over the points, or the noise of the lowest drive would hide all the others.
        """
        spare = (self.free > LEAST_FREEDOM) | (self.data.points.weights == 0)[..., None]
        errors = as_channels(self.residuals / np.maximum(self.free, LEAST_FREEDOM), self.data.count)
        errors, powers = (
            (np.abs(one) ** 2).sum(axis=1) for one in (errors, as_channels(self.outputs, self.data.count))
        )
        found = np.exp(np.log(np.maximum(errors / np.maximum(powers, 1e-300), 1e-24)).mean(axis=0))
        return found if (spare.mean(axis=1) > 0.8).all() else found + np.inf


def _passes(data: Measurements, form: Form, make_solver: MakeSolver, chords: list[drift.Chord]) -> NominalFit | None:
    """None if the slopes do not settle."""
    weights, columns, moved = data.points.weights[..., None], data.design(form), drift.distances(data)[..., None]
    slopes, outputs = np.zeros(data.outputs.shape), data.outputs * weights
    solver, changes = make_solver(columns, outputs), [0.0]
    coefficients = solver.solve(columns, outputs)
    sizes = np.abs(outputs).max(axis=(0, 1)) + 1e-9 * np.abs(outputs).max()
    for count in range(1, drift.MOST_PASSES if chords else 0):
        slopes, before = np.array([chord.slopes(coefficients[chord.near]) for chord in chords]), outputs
        outputs = (data.outputs - moved * slopes) * weights
        solver = solver if form.linear else make_solver(columns, outputs)
        coefficients = solver.solve(columns, outputs)
        changes.append(float((np.abs(outputs - before) / sizes).max()))
        if not changes[-1] > max(1e-5 * changes[1] * (count > 3), 1e-11):
            break
    if changes[-1] > max(1e-2 * max(changes[:2]), 1e-11):
        return None
    return NominalFit(data, form, chords, solver, slopes, outputs, coefficients)


def fit_nominal(data: Measurements, form: Form, make_solver: MakeSolver = least_squares) -> NominalFit:
    """On a mismatched bench the load moves |A11|. Fit, take that out along the fit's slope, and fit again."""
    moves = np.abs(drift.distances(data)) / data.points.drive[:, None]
    for stencil in drift.STENCILS:
        chords = drift.Chord.every(data, form, stencil) if moves.max() > 1e-12 else []
        if found := _passes(data, form, make_solver, chords):
            return found
    reason = (
        f"|A11| moves by up to {20 * np.log10(1 + moves.max()):.1f} dB within it, too far beside the steps of the "
        "drive to be corrected for. Level the drive, take steps further apart, or check group_by"
    )
    raise data.refusal("a model", int(moves.max(axis=1).argmax()), reason)


def _outputs(b: Complex, i_dc: Real) -> Real:
    parts = [as_pairs(b).reshape(*b.shape[:-2], -1), i_dc]
    lead = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return np.concatenate([np.broadcast_to(part, (*lead, part.shape[-1])) for part in parts], axis=-1)


@dataclass(frozen=True, eq=False)
class _Refit:
    """The fit as a function of the states, with the nominal fit's choices.

    A state's slope is `slopes`, and its columns times `rates` (point, term, output) where the form has those.
    """

    form: Form
    solve: Callable[[Real, Real], Real]
    weights: Real
    frames: Real
    slopes: Real
    rates: Real | None
    scaling: Index
    drive: Real
    coefficients: Real

    def _system(self, a: Complex, b: Complex, i_dc: Real, mean: Real | None) -> tuple[Real, Real, Real]:
        a, b = normalised(a, b)
        own, count = a[..., 0, 0].real, 2 * b.shape[-2] * b.shape[-1]
        mean = (self.weights * own).sum(axis=-1) / self.weights.sum(axis=-1) if mean is None else mean
        columns, factor = self.form.columns(a, self.frames[:, None]), mean / self.drive
        if self.rates is None:
            slopes = self.slopes + np.zeros((*factor.shape, 1, 1))
        else:
            slopes = columns @ (self.rates * drift.powers_of(factor, self.scaling[:, :1] - 1))
            slopes += self.slopes
        slopes[..., count:] /= factor[..., None, None]  # a current does not scale with the waves
        outputs = _outputs(b, i_dc) - (own - mean[..., None])[..., None] * slopes
        if not self.weights.all():
            columns, outputs = columns * self.weights[..., None], outputs * self.weights[..., None]
        return columns, outputs, mean

    def __call__(self, a: Complex, b: Complex, i_dc: Real) -> tuple[Real, Real]:
        columns, outputs, mean = self._system(a, b, i_dc, None)
        return self.solve(columns, outputs), mean

    def misfit(self, a: Complex, b: Complex, i_dc: Real) -> tuple[Real, Real]:
        """Each state against the nominal fit at the nominal mean drive, and its own drive. It mixes no states."""
        columns, outputs, _ = self._system(a, b, i_dc, self.drive)
        return outputs - self.form.value(columns, self.coefficients, b.shape[-2] * b.shape[-1]), np.abs(a[..., 0, 0])


def _first_order(fit: NominalFit, refit: _Refit, misfit: Quantity, drives: Quantity) -> tuple[Terms, Terms, Real]:
    """The terms of the coefficients and of the mean drive, and the variance that they give each residual."""
    data, gain, waves = fit.data, fit.solver.gain, fit.data.count
    share = data.points.weights / data.points.counts[:, None]
    pull = fit.slopes * data.points.weights[..., None]  # d(misfit)/d(mean drive)
    pull[..., 2 * waves :] *= (data.a[..., 0, 0].real / data.points.drive[:, None])[..., None]
    if refit.rates is not None:
        by_columns = data.design(fit.form) @ (refit.rates * (1 - refit.scaling[:, :1]))
        pull += (drift.distances(data) / data.points.drive[:, None])[..., None] * by_columns
    pulled = through(gain, pull, waves)
    of_coefficients, of_drive, declared = {}, {}, np.zeros(pull.shape)
    noise = terms_of(independent_noise(misfit, "member"))
    for key in {**terms_of(misfit), **terms_of(drives)}:
        own, drive = terms_of(misfit).get(key), terms_of(drives).get(key)
        pieces = []
        if drive and drive.rows:
            moved = drive.vectors * share
            if drive.variables.shape[2] == 1:
                mean = tidy_term(drive.mechanism, drive.variables[..., 0], moved.sum(axis=2))
            else:
                mean = tidy_term(drive.mechanism, _rows_by_member(drive.variables), _rows_by_member(moved))
            of_drive[key] = mean
            pieces.append(Term(mean.mechanism, mean.variables[..., None, None], mean.vectors[..., None, None] * pulled))
        if own and key in noise:
            each = gain.transpose(3, 0, 2, 1) * as_channels(own.vectors, waves).swapaxes(1, 2)[..., None, :]
            vectors = as_outputs(each, waves).reshape(-1, *pulled.shape)
            pieces.append(tidy_term(own.mechanism, _rows_by_member(own.variables)[..., None], vectors))
            declared += own.variance() * np.maximum(fit.free, 0)
        elif own and own.rows:
            own = unpack_term(own, 1)
            pieces.append(Term(own.mechanism, own.variables, through(gain, own.vectors, waves)))
            whole = [own]
            if key in of_drive:
                mean = of_drive[key]
                whole.append(Term(own.mechanism, mean.variables[..., None, None], mean.vectors[..., None, None] * pull))
            vectors = add_terms(whole).vectors
            declared += ((vectors - through(fit.solver.jacobian, through(gain, vectors, waves), waves)) ** 2).sum(
                axis=0
            )
        if pieces:
            of_coefficients[key] = add_terms(pieces)
    return of_coefficients, of_drive, declared


def _rows_by_member(array: Array) -> Array:
    """(row, point, member, ...) as (row * member, point, ...)."""
    return array.swapaxes(1, 2).reshape(-1, array.shape[1], *array.shape[3:])


def _given(terms: Sequence[Terms], *_: Any) -> Sequence[Terms]:
    return terms


def fit(name: str, nominal: NominalFit) -> drive_table.Table:
    """Give a nominal fit the uncertainty of the measurement, and its own."""
    data, points = nominal.data, nominal.data.points
    if data.waves.reference.waves == UNPHASED_WAVES and len(data.waves.harmonics) > 1:
        warn(
            f"{data.waves.source} has no phase calibration, so the phase of each coefficient that joins two harmonics "
            f"is arbitrary. Do not connect model '{name}' to one from another calibration, or draw its waveforms"
        )
    a, b, v_dc, i_dc = drive_table.gathered(data.waves, points)
    scaling, slopes, rates = drift.scaling_of(data, nominal.form), nominal.slopes, None
    if nominal.chords and nominal.form.linear:
        rates = np.array([chord.rates(nominal.coefficients[chord.near]) for chord in nominal.chords])
        slopes = slopes - data.design(nominal.form) @ rates
    refit = _Refit(
        nominal.form, nominal.solver.solve, points.weights, data.frames, slopes, rates, scaling, points.drive,
        nominal.coefficients,
    )  # fmt: skip
    misfit, drives = apply(refit.misfit, a, b, i_dc, mixes=["harmonic", "port", "supply"], returns=[("output",), ()])
    *terms, declared = _first_order(nominal, refit, misfit, drives)
    coefficients, drive = apply(
        refit, a, b, i_dc,
        mixes=["member", "harmonic", "port", "supply"], returns=[("term", "output"), ()], linear=partial(_given, terms),
    )  # fmt: skip
    spare = np.rint((nominal.free * points.weights[..., None]).sum(axis=1).min(axis=-1)).astype(int)
    found = Misfit(nominal.residuals, declared, nominal.free, np.maximum(spare, 0))
    if not found.dof.all():
        where = points.describe(int(spare.argmin()))
        warn(f"at {where} no state is to spare, so the fit's own uncertainty is unknown")
    coefficients = coefficients + found.error(f"{name} fit", coefficients, nominal.solver.gain, data.count)
    if nominal.chords:
        drift.warn_of(data, nominal.chords)
        coefficients = drift.with_free_slopes(nominal.chords, nominal.solver.gain, scaling, coefficients, drive)
    validation = found.left_out(data.waves, points, nominal.outputs)
    return drive_table.Table(*drive_table.labelled(points, coefficients, drive, v_dc), validation, found.scatter)
