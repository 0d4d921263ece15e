"""Coefficients tabulated against the drive |A11|, and the waves that they are fitted to."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from ...engine import Array, Complex, InputError, Quantity, Real, independent_noise
from ...rf.waves import Waves, phase_turns
from ..protocol import check_absolute
from ..validation import Validation
from .operating_points import OperatingPoints


@dataclass(frozen=True, eq=False)
class Table:
    """`coefficients` is (point, term, output), `drive` (point) and `v_dc` (point, supply)."""

    coefficients: Quantity
    drive: Quantity
    v_dc: Quantity
    validation: Validation | None
    scatter: Real  # (point, output): the standard deviation of one state that no declared noise explains


def check_waves(waves: Waves) -> None:
    """Refuse waves that no model can be fitted to."""
    if not isinstance(waves, Waves):
        raise InputError(f"{waves.source} holds S-parameters; a model needs a wave table")
    check_absolute(waves)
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


def independent_u(value: Quantity) -> Real:
    """The part of the standard uncertainty that is independent along the first dimension; of the real part."""
    u = independent_noise(value, value.dims[0]).u().values
    return u[..., 0] if value.is_complex else u


def outside_range(axis: Real, a: Complex) -> list[tuple[Array, str]]:
    drive = np.abs(a[:, 0, 0])
    outside = (drive < axis[0] * 0.999) | (drive > axis[-1] * 1.001)
    if not outside.any():
        return []
    with np.errstate(divide="ignore"):
        low, high, least, most = 20 * np.log10([axis[0], axis[-1], drive[outside].min(), drive[outside].max()]) + 30
    found = f"{least:.2f} dBm" if most - least < 0.005 else f"{least:.2f} to {most:.2f} dBm"
    return [(outside, f"|A11| is {found}, outside the fitted range of {low:.2f} to {high:.2f} dBm")]
