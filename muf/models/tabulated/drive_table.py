"""Coefficients tabulated against the drive |A11|, and the waves that they are fitted to."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from ...engine import Quantity, Real
from ...rf.waves import Waves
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
