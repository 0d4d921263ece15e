"""A simulated circuit's results."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..engine import InputError, Quantity, Result, apply, rearranged, stack, stored_as, suggestion
from ..rf.reference import Reference
from ..rf.waves import Waves, named_waves
from . import diagnostics
from .metrics import impedance


def select(value: Quantity, at: dict[str, Any]) -> Quantity:
    """The points at these coordinates, each one value or a list. It keeps every dimension, and never interpolates."""
    for dim, wanted in at.items():
        if dim not in value.dims:
            raise InputError(f"there is no coordinate '{dim}'; {suggestion(dim, map(str, value.dims))}")
        known, places = value.coords[dim].values, []
        for one in wanted if isinstance(wanted, list | tuple | np.ndarray) and len(wanted) else [wanted]:
            numeric = known.dtype.kind in "fiu" and isinstance(one, int | float | np.number)
            matches = np.isclose(known, one, rtol=1e-9, atol=0) if numeric else known.astype(str) == str(one)
            if not matches.any():
                listed = ", ".join(map(str, known[:12].tolist())) + ", ..." * (len(known) > 12)
                raise InputError(f"no point has {dim} = {one!r}; expected one of: {listed}")
            places.append(int(matches.argmax()))
        value = value.isel({dim: list(dict.fromkeys(places))})
    return value


@stored_as("simulation")
@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Result):
    """A circuit's steady state for each `load` and `drive_dbm`, and any `generator`, `freq_hz` and swept value.

    `names` lists the metrics, such as `result["gain_db"]`, and the waves at the outer ports, whose source has phase
    zero. `a` and `b` hold those waves along `harmonic` and `port`, and `waves(name)` gives a device's own.
    `freq_hz` is None where it is swept. `parts` holds each part's name, its description and its nodes, and `units`
    the unit of each swept value.
    """

    metrics: Quantity
    a: Quantity
    b: Quantity
    freq_hz: float | None
    blocks: tuple[str, ...]
    reference: Reference = field(default_factory=Reference)
    figures: Quantity | None = None
    device_a: Quantity | None = None
    device_b: Quantity | None = None
    v_dc: Quantity | None = None
    i_dc: Quantity | None = None
    devices: dict[str, Reference] = field(default_factory=dict)
    parts: tuple[tuple[str, str, tuple[str, ...]], ...] = ()
    units: dict[str, str] = field(default_factory=dict)

    _headline = (("pout_dbm", "value"), ("B21", "db"), ("B11", "db"))
    _under_headline = (("gain_db", "value"), ("pae_pct", "value"))

    def _make_groups(self) -> Iterator[Quantity]:
        yield self.metrics
        yield named_waves("A", self.a)
        yield named_waves("B", self.b)
        if "am_am_db" in self.metrics.coords["quantity"].values:
            found = _seen("", "in", self.a, self.b, 0, self.reference)
            for name, reference in self.devices.items():
                a, b = (_of_device(one, name, "port") for one in (self.device_a, self.device_b))
                if a.sizes["port"] > 1:
                    found |= _seen(f"{name}.", "load", a, b, 1, reference)
            yield stack(list(found.values()), "quantity", list(found))
        if self.figures is not None:
            yield self.figures

    def table(self, coverage: float | None = None, details: bool = False) -> pd.DataFrame:
        """As `Result.table`. It also says which samples have no solution, and where."""
        frame = super().table(coverage, details)
        if self.b.sample_count:
            diagnostics.of_samples(self.b, self.units)
        return frame

    def waves(self, device: str, **at: Any) -> Waves:
        """The waves and DC at one device, for `muf.waveforms` or `muf.terminations`.

        There is a state for each point, labelled by the circuit's coordinates. `at` picks some, as `drive_dbm=[0, 5]`.
        """
        if device not in self.devices:
            hint = suggestion(device, self.devices) if self.devices else "a chain keeps its devices only with `details`"
            raise InputError(f"the circuit has no device '{device}'; {hint}")
        a, b = (select(_of_device(one, device, "port"), at) for one in (self.device_a, self.device_b))
        dims = a.dims[:-2]
        grid = np.meshgrid(*(a.coords[dim].values for dim in dims), indexing="ij")
        coords: dict[Any, Any] = {"state": np.arange(grid[0].size)}
        coords |= {dim: ("state", one.ravel()) for dim, one in zip(dims, grid, strict=True)}
        coords.setdefault("freq_hz", ("state", np.full(grid[0].size, self.freq_hz)))

        def by_state(array: xr.DataArray) -> xr.DataArray:
            own = {dim: array[dim].values for dim in array.dims[len(dims) :]}
            values = array.values.reshape(-1, *array.shape[len(dims) :])
            return xr.DataArray(values, coords | own, ("state", *own))

        dc = []
        if self.v_dc is not None and device in self.v_dc.coords["device"].values:
            dc = [rearranged(select(_of_device(one, device, "supply"), at), by_state) for one in (self.v_dc, self.i_dc)]
        v_dc, i_dc = dc or (None, None)
        a, b = rearranged(a, by_state), rearranged(b, by_state)
        return Waves(a, b, v_dc, i_dc, self.devices[device], f"the waves at '{device}'")


def _of_device(value: Quantity | None, device: str, dim: str) -> Quantity:
    """Its share of the last dimension, which becomes `dim` and is labelled by the device's port numbers."""
    assert value is not None
    own = value.isel({value.dims[-1]: np.flatnonzero(value.coords["device"].values == device)})
    numbers = own.coords["number"].values
    return own.drop_vars(["device", "number"]).rename({own.dims[-1]: dim}).assign_coords({dim: numbers})


def _seen(prefix: str, side: str, a: Quantity, b: Quantity, port: int, reference: Reference) -> dict[str, Quantity]:
    """The reflection and impedance at the fundamental: looking into a port, or out of it at its load."""
    a, b = (one.isel(harmonic=0, port=port).drop_vars(["harmonic", "port"]) for one in (a, b))
    found = {f"{prefix}gamma_{side}": apply(np.divide, *((b, a) if side == "in" else (a, b)))}
    if reference.ohms:
        inwards = apply(impedance, a, b, complex(reference.ohms[min(port, len(reference.ohms) - 1)]))
        found[f"{prefix}z_{side}"] = inwards if side == "in" else -inwards
    return found
