"""A model of any load-dependent family: a form, its coefficients against drive, and its fitted region."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ...engine import Array, Complex, Index, Quantity, named_group, stored_as
from ...rf.waves import named_supplies
from .. import protocol, region
from ..wave_data import normalised
from . import regression
from .evaluation import Between, Evaluator, Renormalised
from .forms import Form
from .model import Tabulated, common_fields


@stored_as("load model")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LoadModel(Tabulated):
    """Coefficients at each operating point, whose labels and `freq_hz` are the coordinates along `point`.

    `model.names` lists them, and `model["A11"]` is the drive at which they hold.
    family: the kind of model, in words.
    """

    family: str
    form: Form
    frames: xr.DataArray
    outlines: xr.DataArray

    _headline = (("XF21", "db"), ("K21_m0n0", "db"), ("N21_m0n0", "db"))

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.form.inputs

    def _make_groups(self) -> Iterator[Quantity]:
        groups = list(self.form.groups(self))
        shared = [named_group(self.drive, [], ["A11"]), *([named_supplies("v", self.v_dc)] if self.supplies else [])]
        # A table has one set of coordinates, so where coefficients belong to a load, the drive is repeated for each.
        more = {dim: groups[0].coords[dim].values for dim in groups[0].dims[1:-1]}
        shared = [one.expand_dims(more).transpose(*groups[0].dims) if more else one for one in shared]
        yield from (shared[0], *groups, *shared[1:])

    def _renormalised(self, sweep: Index) -> Renormalised | None:
        return None

    def device(self, freq_hz: float) -> protocol.Device:
        sweep = self.sweep(freq_hz)
        parameters = tuple(one.isel(point=sweep) for one in (self.coefficients, self.drive, self.v_dc))
        shape, frames = (self.harmonics, self.ports), self.frames.values[sweep]
        bind = Evaluator.of(self.form, shape, parameters[0], parameters[1], frames, self._renormalised(sweep))
        return protocol.Device(
            parameters,
            bind,
            partial(self._diagnostics, sweep, partial(bind.diagnostics, parameters)),
            *shape,
            self.supplies,
        )

    def _diagnostics(self, sweep: Index, between: Between, a: Complex, b: Complex) -> list[tuple[Array, str]]:
        axis = self.drive.nominal.values[sweep]
        a, b = normalised(a, b)
        frame = np.column_stack([np.interp(a[:, 0, 0].real, axis, one) for one in self.frames.values[sweep].T])
        with np.errstate(invalid="ignore", divide="ignore"):
            outside = region.outside_outlines(axis, self.outlines.values[sweep], self.inputs, a, b)
            return [*region.outside_range(axis, a), *outside, *self.form.diagnostics(a, frame), *between(a)]


def fitted_fields(name: str, family: str, nominal: regression.NominalFit) -> dict[str, Any]:
    """The fields of a `LoadModel`."""
    data = nominal.data
    return common_fields(regression.fit(name, nominal), data.waves, data.points) | {
        "name": name,
        "family": family,
        "form": nominal.form,
        "frames": xr.DataArray(data.frames, dims=("point", "frame")),
        "outlines": xr.DataArray(region.outlines(data.a), dims=("point", "wave", "direction")),
    }
