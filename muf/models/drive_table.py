"""Coefficients tabulated against the drive |A11|, and their fit where the other waves are small.

A basis maps phase-normalised incident waves (..., harmonic, port) to real columns (..., term), the first of them 1.
The outputs are real too: Re and Im of each normalised B, by harmonic and then port, followed by the DC currents.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..engine import fitting
from ..engine.arrays import Array, Complex, Real, as_pairs
from ..engine.errors import InputError, warn
from ..engine.propagation import apply
from ..engine.quantity import Quantity
from ..rf.waves import Waves, phase_turns
from . import interpolation, residual_scatter
from .operating_points import OperatingPoints
from .validation import Validation

Basis = Callable[[Complex], Real]


@dataclass(frozen=True, eq=False)
class Table:
    """`coefficients` is (point, term, output), `drive` (point) and `v_dc` (point, supply)."""

    coefficients: Quantity
    drive: Quantity
    v_dc: Quantity
    validation: Validation | None
    scatter: Real  # (point, output): the standard deviation of one state that no declared noise explains


@dataclass(frozen=True, eq=False)
class _Regression:
    coefficients: Any  # (term, output + 1): the last output is each state's departure from the mean drive
    centre: Any  # (term): the mean of the basis
    drive: Any
    residuals: Any  # (member, output + 1)


def check_waves(waves: Waves) -> None:
    """Refuse waves that no model can be fitted to."""
    if not isinstance(waves, Waves):
        raise InputError(f"{waves.source} holds S-parameters; a model needs a wave table")
    for found, what in ((waves.harmonics, "harmonics"), (waves.ports, "ports")):
        if found != list(range(1, len(found) + 1)):
            raise InputError(f"{waves.source} has the {what} {found}; a model needs them from 1 up, with no gap")
    a, b = waves.a.nominal.values, waves.b.nominal.values
    bad = ~(np.isfinite(a) & np.isfinite(b)).all(axis=(1, 2)) | (a[:, 0, 0] == 0)
    if bad.any():
        state = waves.a.coords["state"].values[bad.argmax()]
        raise InputError(f"{waves.source}: state {state} has no drive A11, or a wave that is not a number")


def normalised(a: Complex, *others: Complex) -> list[Complex]:
    back = phase_turns(a, np.arange(1, a.shape[-2] + 1)).conj()
    return [wave * back for wave in (a, *others)]


def _system(basis: Basis, a: Complex, b: Complex, i_dc: Real, weights: Real) -> tuple[Real, Real, Real]:
    """The design matrix, the outputs and the mean drive."""
    a, b = normalised(a, b)
    drive = a[..., 0, 0].real
    mean = (weights * drive).sum(axis=-1) / weights.sum(axis=-1)
    columns = [as_pairs(b).reshape(*b.shape[:-2], -1), i_dc, (drive - mean[..., None])[..., None]]
    lead = np.broadcast_shapes(*(column.shape[:-1] for column in columns))
    outputs = np.concatenate([np.broadcast_to(column, (*lead, column.shape[-1])) for column in columns], axis=-1)
    return basis(a) * weights[..., None], outputs * weights[..., None], mean


def _regress(basis: Basis, a: Complex, b: Complex, i_dc: Real, weights: Real, whitening: Real) -> _Regression:
    design, outputs, drive = _system(basis, a, b, i_dc, weights)
    coefficients = fitting.solve_whitened(design, outputs, whitening)
    centre = design.sum(axis=-2) / weights.sum(axis=-1)[..., None]
    return _Regression(coefficients, centre, drive, outputs - design @ coefficients)


def _slope(coefficients: Real, drives: Real, centre: Real, waves: int) -> Real:
    """d(output)/d|A11| with the other waves held at `centre`, from (..., node, term, output + 1); node 0 is its own.

    A neighbour's fit gives the outputs for those waves, and also the drive that its bench would have had with them.
    """
    predicted = (centre[..., None, None, :] @ coefficients)[..., 0, :]
    if coefficients.shape[-3] == 1:  # nothing to compare with: take the large waves as proportional to the drive
        large = np.arange(coefficients.shape[-1] - 1) < 2 * waves
        return large * coefficients[..., 0, 0, :-1] / drives
    weights = interpolation.slope_weights(drives + predicted[..., -1])
    return (weights[..., None, :] @ predicted[..., :-1])[..., 0, :]


def _at_mean_drive(coefficients: Real, drives: Real, centre: Real, waves: int) -> Real:
    """On a mismatched bench the other waves move |A11|. Take the outputs' response to that out of the coefficients."""
    own = coefficients[..., 0, :, :]
    return own[..., :-1] - own[..., -1:] * _slope(coefficients, drives, centre, waves)[..., None, :]


def _less_drift(residuals: Real, slope: Real) -> Real:
    return residuals[..., :-1] - residuals[..., -1:] * slope[..., None, :]


def _stencils(points: OperatingPoints) -> Array:
    sweeps = points.sweeps
    size = min(interpolation.stencil_size(points.drive[sweep]) for sweep in sweeps)
    return np.concatenate([sweep[interpolation.neighbours(len(sweep), size)] for sweep in sweeps])


def gathered(waves: Waves, points: OperatingPoints) -> list[Quantity]:
    """a, b, v_dc and i_dc, with (point, member) in place of the states."""
    members = xr.DataArray(points.members, dims=("point", "member"))
    none = Quantity(xr.DataArray(np.zeros((len(waves.freq_hz), 0)), dims=("state", "supply")))
    fields = (none if one is None else one for one in (waves.a, waves.b, waves.v_dc, waves.i_dc))
    return [one.drop_vars(["state", "freq_hz", *waves.labels]).isel(state=members) for one in fields]


def labelled(
    points: OperatingPoints, coefficients: Quantity, drive: Quantity, v_dc: Quantity
) -> tuple[Quantity, Quantity, Quantity]:
    """With the points' labels, and the voltages averaged over each point's states."""
    labels = {label: ("point", values) for label, values in points.labels.items()}
    weights = xr.DataArray(points.weights, dims=("point", "member"))
    mean_v = (v_dc * (weights / weights.sum("member"))).sum("member") if v_dc.size else v_dc.isel(member=0)
    return coefficients.assign_coords(labels), drive.assign_coords(labels), mean_v.assign_coords(labels)


def fit(name: str, waves: Waves, points: OperatingPoints, basis: Basis) -> Table:
    """Fit each operating point by least squares, and add the fit's own uncertainty."""
    weights = xr.DataArray(points.weights, dims=("point", "member"))
    a, b, v_dc, i_dc = gathered(waves, points)
    design, outputs, _ = _system(basis, a.nominal.values, b.nominal.values, i_dc.nominal.values, points.weights)
    whitening = fitting.whitener(design)
    found = apply(
        _regress, basis, a, b, i_dc, weights, whitening,
        mixes=["member", "harmonic", "port", "supply"],
        returns=[("term", "output"), ("term",), (), ("member", "output")],
    )  # fmt: skip

    stencils = xr.DataArray(_stencils(points), dims=("point", "node"))
    count = len(waves.harmonics) * len(waves.ports)
    near = [found.coefficients.isel(point=stencils), found.drive.isel(point=stencils), found.centre]
    coefficients = apply(_at_mean_drive, *near, count, mixes=["node", "term", "output"], returns=["term", "output"])
    slope = _slope(near[0].nominal.values, near[1].nominal.values, near[2].nominal.values, count)
    residuals = apply(_less_drift, found.residuals, slope, mixes=["member", "output"], returns=["member", "output"])
    if stencils.sizes["node"] == 1 and np.abs(outputs[..., -1] / points.drive[:, None]).max() > 1e-4:
        warn("with one drive level, the effect of the small waves on |A11| is removed as if the device were linear")

    dof = points.counts - design.shape[-1]
    if not dof.all():
        warn(f"at {points.describe(int(dof.argmin()))} no state is to spare, so the fit's own uncertainty is unknown")
    coefficients = coefficients + fitting.residual_error(f"{name} fit", coefficients.nominal, whitening, residuals, dof)
    free = 1 - ((design @ whitening) ** 2).sum(axis=-1, keepdims=True)
    misfit = residual_scatter.Misfit(residuals.nominal.values, residuals.u().values ** 2, free, dof)
    validation = misfit.left_out(waves, points, outputs[..., :-1])
    return Table(*labelled(points, coefficients, found.drive, v_dc), validation, misfit.scatter)


def independent_u(value: Quantity) -> Real:
    """The part of the standard uncertainty that is independent along the first dimension; of the real part."""
    each = [
        term.variance().real
        for term in value._terms.values()
        if term.rows and len(np.unique(term.variables[0].reshape(term.variables.shape[1], -1)[:, 0])) > len(value) / 2
    ]
    return np.sqrt(sum(each, np.zeros(value.shape)))


def outside_range(axis: Real, a: Complex) -> list[tuple[Array, str]]:
    drive = np.abs(a[:, 0, 0])
    outside = (drive < axis[0] * 0.999) | (drive > axis[-1] * 1.001)
    if not outside.any():
        return []
    with np.errstate(divide="ignore"):
        low, high, least, most = 20 * np.log10([axis[0], axis[-1], drive[outside].min(), drive[outside].max()]) + 30
    found = f"{least:.2f} dBm" if most - least < 0.005 else f"{least:.2f} to {most:.2f} dBm"
    return [(outside, f"|A11| is {found}, outside the fitted range of {low:.2f} to {high:.2f} dBm")]
