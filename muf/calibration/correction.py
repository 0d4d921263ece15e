"""The correction that every calibration method gives."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, overload

import numpy as np
import xarray as xr

from calkits import effective_permittivity

from ..engine.arrays import Array, Real
from ..engine.errors import InputError, warn
from ..engine.propagation import apply
from ..engine.quantity import Quantity
from ..engine.result import Result, named
from ..rf import grids
from ..rf.matrices import remove_switch_terms
from ..rf.reference import Reference
from ..rf.sparameters import PORTS, SParameters
from ..rf.waves import Waves
from . import error_boxes

BOX = ("corrected_wave", "raw_wave")


def at_frequencies(value: Quantity, freq_hz: Any, wanted_by: str, grid_of: str) -> Quantity:
    """`value` at exactly these frequencies: an array, which becomes its grid, or a DataArray of any dimensions."""
    positions = grids.locate(np.asarray(freq_hz), value.coords["freq_hz"].values, wanted_by, grid_of)
    if isinstance(freq_hz, xr.DataArray):
        return value.drop_vars("freq_hz").isel(freq_hz=xr.DataArray(positions, dims=freq_hz.dims))
    return value.isel(freq_hz=positions).assign_coords(freq_hz=freq_hz)


def without_switch_terms(raw: SParameters, switch_terms: Quantity | None) -> Quantity:
    if switch_terms is None or raw.switch_free:
        return raw.s
    switch = at_frequencies(switch_terms, raw.freq_hz, raw.source, "the switch terms")
    return apply(remove_switch_terms, raw.s, switch, mixes=[*PORTS, "direction"], returns=PORTS)


def _outward_factor(gamma: Array, distance: Array) -> Array:
    return np.exp(-gamma * distance)


@dataclass(frozen=True, eq=False, repr=False)
class Calibration(Result):
    """An analyser's errors. `correct` removes them from a measurement.

    terms: (freq_hz, term), the error terms at the reference planes.
    gamma: (freq_hz), the lines' propagation constant in 1/m, if the method finds it.
    switch_terms: (freq_hz, direction), forward and reverse.
    inset: (port), metres of line from each connector to its reference plane.
    magnitude, phase: (freq_hz), the size and the angle in radians of e10 at the connector, which waves need.
    diagnostics: (freq_hz, diagnostic), figures by which the method judges itself.
    """

    method: str
    terms: Quantity
    reference: Reference = field(default_factory=Reference)
    gamma: Quantity | None = None
    switch_terms: Quantity | None = None
    inset: Quantity | None = None
    magnitude: Quantity | None = None
    phase: Quantity | None = None
    diagnostics: xr.DataArray | None = None

    @property
    def freq_hz(self) -> Real:
        return self.terms.coords["freq_hz"].values

    def _make_groups(self) -> Iterator[Quantity]:
        if self.gamma is not None:
            yield named(self.gamma, [], ["gamma"])
            yield named(apply(effective_permittivity, self.gamma.coords["freq_hz"], self.gamma), [], ["ereff"])
        yield named(self.terms, ["term"], self.terms.coords["term"].values.tolist())
        if self.magnitude is not None:
            yield named(self.magnitude, [], ["wave_scale"])
        if self.phase is not None:
            yield named(self.phase * (180 / np.pi), [], ["wave_phase_deg"])

    @overload
    def correct(self, raw: SParameters, port: int | None = None) -> SParameters: ...

    @overload
    def correct(self, raw: Waves, port: int | None = None) -> Waves: ...

    def correct(self, raw: SParameters | Waves, port: int | None = None) -> SParameters | Waves:
        """Correct S-parameters or waves, measured at any of the calibration's frequencies.

        `port` says where one-port S-parameters were measured.
        """
        if port is not None and not (isinstance(raw, SParameters) and raw.ports == 1 and port in (1, 2)):
            raise InputError(f"{raw.source}: port is {port}; it is for one-port S-parameters, and is 1 or 2")
        if isinstance(raw, Waves):
            return self._correct_waves(raw)
        terms = at_frequencies(self.terms, raw.freq_hz, raw.source, "the calibration")
        mixes = [*PORTS, "term"]
        if raw.ports == 1:
            if port is None:
                warn(f"{raw.source} has one port, and is taken as measured at port 1; set `port` to say so")
            s = apply(error_boxes.correct_one_port, raw.s, terms, port or 1, mixes=mixes, returns=PORTS)
        else:
            raw._require_ports(2, "a two-port calibration")
            ratios = without_switch_terms(raw, self.switch_terms)
            s = apply(error_boxes.correct_two_port, ratios, terms, mixes=mixes, returns=PORTS)
        return SParameters(s, self.reference, raw.source)

    def _correct_waves(self, raw: Waves) -> Waves:
        if self.magnitude is None:
            raise InputError(
                f"{raw.source} holds waves, whose size only a power calibration can fix: "
                "add [calibration.power], or call muf.calibrate_power"
            )
        wanted = xr.DataArray(np.outer(raw.freq_hz, raw.harmonics), dims=("state", "harmonic"))
        grid = self.freq_hz[np.unique(grids.locate(wanted.values, self.freq_hz, raw.source, "the calibration"))]
        e10 = at_frequencies(self.magnitude, grid, raw.source, "the power calibration") + 0j
        if self.phase is not None:
            e10 = e10 * np.exp(1j * at_frequencies(self.phase, grid, raw.source, "the phase calibration"))
        elif len(raw.harmonics) > 1:
            warn(f"{raw.source} has harmonics, but there is no phase calibration: their phases mean nothing")
        if self.inset is not None and self.gamma is not None:
            gamma = at_frequencies(self.gamma, grid, raw.source, "the calibration")
            e10 = e10 * apply(_outward_factor, gamma, self.inset.isel(port=0).drop_vars("port"))
        a, b = _apply_boxes(at_frequencies(self.terms, grid, raw.source, "the calibration"), e10, raw)
        return replace(raw, a=a, b=b, reference=self.reference)

    def _at_connectors(self, raw: Waves) -> tuple[Quantity, Quantity]:
        """The waves (a, b) at the connectors, with e10 = 1 there."""
        terms = self.terms
        if self.inset is not None and self.gamma is not None:
            terms = apply(
                error_boxes.shift_planes, terms, self.gamma, -self.inset, mixes=["term", "port"], returns=["term"]
            )
        return _apply_boxes(terms, Quantity(1 + 0j), raw)


def _apply_boxes(terms: Quantity, e10: Quantity, raw: Waves) -> tuple[Quantity, Quantity]:
    if not set(raw.ports) <= {1, 2}:
        raise InputError(f"{raw.source} has the ports {raw.ports}, but the calibration covers ports 1 and 2")
    boxes = apply(
        error_boxes.wave_matrices, terms, e10, mixes=["term"], returns=["port", *BOX], coords={"port": [1, 2]}
    )
    wanted = xr.DataArray(np.outer(raw.freq_hz, raw.harmonics), dims=("state", "harmonic"))
    if len(np.unique(raw.freq_hz)) == 1:  # one set of boxes serves every state
        wanted = wanted.isel(state=0)
    boxes = at_frequencies(boxes.sel(port=raw.ports), wanted, raw.source, "the calibration")
    return apply(error_boxes.correct_waves, raw.a, raw.b, boxes, mixes=BOX)
