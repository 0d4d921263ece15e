"""From a nominal fit to a table of uncertain coefficients against the drive |A11|.

Monte Carlo repeats the fit. First order follows from each state's misfit through the nominal fit's gain, which is exact
for a model that fits, and costs one evaluation of the model where differences would cost a fit for every noisy reading.
Both keep the nominal slopes that correct for a moving drive, whose errors `drift` then adds.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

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
    independent_noise,
    terms_of,
    tidy_term,
    unpack_term,
    warn,
)
from ...rf.reference import UNPHASED_WAVES
from ...rf.waves import Waves, without_labels
from ..validation import Validation
from ..wave_data import normalised, real_columns
from . import drift
from .error_sizes import Residuals
from .forms import Form, as_channels, as_outputs, multiply_outputs
from .operating_points import OperatingPoints
from .regression import NominalFit
from .residual_scatter import Misfit


@dataclass(frozen=True, eq=False)
class Table:
    """`coefficients` is (point, term, output), `drive` (point) and `v_dc` (point, supply).

    `scatter` (point, output) is the standard deviation of one state that no declared noise explains.
    """

    coefficients: Quantity
    drive: Quantity
    v_dc: Quantity
    validation: Validation | None
    scatter: Real
    residuals: Residuals


@dataclass(frozen=True, eq=False)
class _Refit:
    """The fit as a function of the readings (..., point, member, ...), with the nominal fit's choices.

    A state's slope in drive is `slopes`, plus its columns times `rates` (point, term, output) where the form has those.
    `scaling` is that of `drift.amplitude_scaling`. `drive` and `coefficients` are the nominal ones.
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

    @staticmethod
    def around(nominal: NominalFit) -> "_Refit":
        data, form = nominal.data, nominal.form
        slopes, rates = nominal.slopes, None
        if nominal.chords and form.linear:
            rates = np.array([chord.rates(nominal.coefficients[chord.nodes]) for chord in nominal.chords])
            slopes = slopes - data.design(form) @ rates
        return _Refit(
            form=form,
            solve=nominal.solver.solve,
            weights=data.points.weights,
            frames=data.frames,
            slopes=slopes,
            rates=rates,
            scaling=drift.amplitude_scaling(data, form),
            drive=data.points.drive,
            coefficients=nominal.coefficients,
        )

    def _system(self, a: Complex, b: Complex, i_dc: Real, mean_drive: Real | None) -> tuple[Real, Real, Real]:
        """The weighted columns, the weighted outputs at the mean drive, and that drive, which is found if not given."""
        a, b = normalised(a, b)
        drives = a[..., 0, 0].real
        first_current = 2 * b.shape[-2] * b.shape[-1]
        if mean_drive is None:
            mean_drive = (self.weights * drives).sum(axis=-1) / self.weights.sum(axis=-1)
        columns = self.form.columns(a, self.frames[:, None])
        drive_ratio = mean_drive / self.drive
        if self.rates is None:
            slopes = self.slopes + np.zeros((*drive_ratio.shape, 1, 1))
        else:
            slopes = columns @ (self.rates * drift.powers_of(drive_ratio, self.scaling[:, :1] - 1))
            slopes += self.slopes
        slopes[..., first_current:] /= drive_ratio[..., None, None]  # a current does not scale with the waves
        outputs = real_columns([b], [i_dc]) - (drives - mean_drive[..., None])[..., None] * slopes
        if not self.weights.all():
            columns = columns * self.weights[..., None]
            outputs = outputs * self.weights[..., None]
        return columns, outputs, mean_drive

    def __call__(self, a: Complex, b: Complex, i_dc: Real) -> tuple[Real, Real]:
        """The coefficients, and each point's mean drive."""
        columns, outputs, mean_drive = self._system(a, b, i_dc, None)
        return self.solve(columns, outputs), mean_drive

    def misfit(self, a: Complex, b: Complex, i_dc: Real) -> tuple[Real, Real]:
        """Each state's departure from the nominal fit at the nominal mean drive, and its |A11|. It mixes no states."""
        columns, outputs, _ = self._system(a, b, i_dc, self.drive)
        return outputs - self.form.value(columns, self.coefficients, b.shape[-2] * b.shape[-1]), np.abs(a[..., 0, 0])


def _misfit_by_mean_drive(fit: NominalFit, refit: _Refit) -> Real:
    """(point, member, output): the derivative of each state's misfit by its point's mean drive."""
    data = fit.data
    mean_drive = data.points.drive[:, None]
    derivative = fit.slopes * data.points.weights[..., None]
    derivative[..., 2 * data.wave_count :] *= (data.a[..., 0, 0].real / mean_drive)[..., None]
    if refit.rates is not None:
        through_rates = data.design(fit.form) @ (refit.rates * (1 - refit.scaling[:, :1]))
        derivative += (data.drive_offsets / mean_drive)[..., None] * through_rates
    return derivative


def _rows_by_member(array: Array) -> Array:
    """(row, point, member, ...) as (row * member, point, ...)."""
    return array.swapaxes(1, 2).reshape(-1, array.shape[1], *array.shape[3:])


def _mean_over_members(term: Term, points: OperatingPoints) -> Term:
    """The term of each point's mean, from that of its states. Independent states keep a row each."""
    shares = term.vectors * (points.weights / points.counts[:, None])
    if term.variables.shape[2] == 1:
        return tidy_term(term.mechanism, term.variables[..., 0], shares.sum(axis=2))
    return tidy_term(term.mechanism, _rows_by_member(term.variables), _rows_by_member(shares))


def _through_mean_drive(mean_drive: Term, derivative: Real) -> Term:
    """The term of a value (point, ., .) that has this derivative by the mean drive."""
    vectors = mean_drive.vectors[..., None, None] * derivative
    return Term(mean_drive.mechanism, mean_drive.variables[..., None, None], vectors)


def _first_order(fit: NominalFit, refit: _Refit, misfit: Quantity, drives: Quantity) -> tuple[Terms, Terms, Real]:
    """The terms of the coefficients and of the mean drives, and the variance that the mechanisms give each residual."""
    gain, wave_count = fit.solver.gain, fit.data.wave_count
    misfit_by_drive = _misfit_by_mean_drive(fit, refit)
    coefficients_by_drive = multiply_outputs(gain, misfit_by_drive, wave_count)
    coefficient_terms, drive_terms = {}, {}
    declared_variance = np.zeros(misfit_by_drive.shape)
    noise = terms_of(independent_noise(misfit, "member"))
    for key in {**terms_of(misfit), **terms_of(drives)}:
        misfit_term, drive_term = terms_of(misfit).get(key), terms_of(drives).get(key)
        contributions = []
        if drive_term and drive_term.rows:
            drive_terms[key] = _mean_over_members(drive_term, fit.data.points)
            contributions.append(_through_mean_drive(drive_terms[key], coefficients_by_drive))
        if misfit_term and key in noise:
            # Each state's noise is a variable of its own, so each state gives the coefficients a row.
            by_state = as_channels(misfit_term.vectors, wave_count).swapaxes(1, 2)[..., None, :]
            vectors = as_outputs(gain.transpose(3, 0, 2, 1) * by_state, wave_count)
            vectors = vectors.reshape(-1, *coefficients_by_drive.shape)
            variables = _rows_by_member(misfit_term.variables)[..., None]
            contributions.append(tidy_term(misfit_term.mechanism, variables, vectors))
            declared_variance += misfit_term.variance() * np.maximum(fit.freedom, 0)
        elif misfit_term and misfit_term.rows:
            # An error that the states share leaves in the residuals only what the form cannot follow.
            misfit_term = unpack_term(misfit_term, 1)
            vectors = multiply_outputs(gain, misfit_term.vectors, wave_count)
            contributions.append(Term(misfit_term.mechanism, misfit_term.variables, vectors))
            causes = [misfit_term]
            if key in drive_terms:
                causes.append(_through_mean_drive(drive_terms[key], misfit_by_drive))
            whole = add_terms(causes).vectors
            followed = multiply_outputs(fit.solver.jacobian, multiply_outputs(gain, whole, wave_count), wave_count)
            declared_variance += ((whole - followed) ** 2).sum(axis=0)
        if contributions:
            coefficient_terms[key] = add_terms(contributions)
    return coefficient_terms, drive_terms, declared_variance


def _known_terms(terms: Sequence[Terms], *_: object) -> Sequence[Terms]:
    """For `apply(linear=...)`, where the results' first-order terms are known already."""
    return terms


def _by_point(waves: Waves, points: OperatingPoints) -> list[Quantity]:
    """a, b, v_dc and i_dc, with (point, member) in place of the states."""
    members = xr.DataArray(points.members, dims=("point", "member"))
    no_supplies = Quantity(xr.DataArray(np.zeros((len(waves.freq_hz), 0)), dims=("state", "supply")))
    readings = (no_supplies if field is None else field for field in (waves.a, waves.b, waves.v_dc, waves.i_dc))
    return [without_labels(field).isel(state=members) for field in readings]


def _mean_voltages(v_dc: Quantity, points: OperatingPoints) -> Quantity:
    if not v_dc.size:
        return v_dc.isel(member=0)
    weights = xr.DataArray(points.weights, dims=("point", "member"))
    return (v_dc * (weights / weights.sum("member"))).sum("member")


def tabulate(name: str, nominal: NominalFit, model_error: bool) -> Table:
    """Give the nominal fit of the model `name` the uncertainty of the measurement, and that of the fit itself.

    With `model_error`, the form's misfit is counted elsewhere, so the fit's own error holds only the noise.
    """
    data, points, gain = nominal.data, nominal.data.points, nominal.solver.gain
    if data.waves.reference.waves == UNPHASED_WAVES and len(data.waves.harmonics) > 1:
        warn(
            f"{data.waves.source} has no phase calibration, so the phase of each coefficient that joins two harmonics "
            f"is arbitrary. Do not connect model '{name}' to one from another calibration, or draw its waveforms"
        )
    a, b, v_dc, i_dc = _by_point(data.waves, points)
    refit = _Refit.around(nominal)
    departures, drives = apply(
        refit.misfit, a, b, i_dc, mixes=["harmonic", "port", "supply"], returns=[("output",), ()]
    )
    *terms, declared_variance = _first_order(nominal, refit, departures, drives)
    coefficients, drive = apply(
        refit,
        a,
        b,
        i_dc,
        mixes=["member", "harmonic", "port", "supply"],
        returns=[("term", "output"), ()],
        linear=partial(_known_terms, terms),
    )

    spare_states = np.rint((nominal.freedom * points.weights[..., None]).sum(axis=1).min(axis=-1)).astype(int)
    misfit = Misfit(nominal.residuals, declared_variance, nominal.freedom, np.maximum(spare_states, 0))
    residuals = Residuals(nominal, declared_variance)
    if model_error:
        misfit = replace(misfit, noise_share=residuals.noise_share(misfit.scatter**2))
    if not misfit.dof.all():
        where = points.describe(int(spare_states.argmin()))
        warn(f"at {where} no state is to spare, so the fit's own uncertainty is unknown")
    elif model_error and (point := residuals.point_of_repeats()) is not None:
        warn(
            f"at {points.describe(point)} the only states to spare repeat others, so the misfit of model '{name}' is "
            "unknown and is not in its uncertainty. Measure more loads or phases, or fit fewer terms"
        )
    coefficients = coefficients + misfit.coefficient_error(f"{name} fit", coefficients, gain, data.wave_count)
    if nominal.chords:
        drift.check_drift(data, nominal.chords)
        coefficients = drift.with_slope_errors(nominal.chords, gain, refit.scaling, coefficients, drive)

    labels = {label: ("point", values) for label, values in points.labels.items()}
    return Table(
        coefficients=coefficients.assign_coords(labels),
        drive=drive.assign_coords(labels),
        v_dc=_mean_voltages(v_dc, points).assign_coords(labels),
        validation=misfit.leave_one_out(data.waves, points, nominal.outputs),
        scatter=misfit.scatter,
        residuals=residuals,
    )
