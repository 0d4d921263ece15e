"""Calibration kits: standards, a power meter and a comb, described by uncertain physical parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

import calkits
from calkits import instruments, lines

from ..engine import Array, Complex, InputError, Quantity, Real, apply, suggestion
from ..rf import grids
from ..rf.reference import Reference
from ..rf.sparameters import PORTS, SParameters
from .correction import at_frequencies

_OFFSET = {"delay": "s", "loss": "ohm/s", "z0": "ohm"}
_INDUCTANCE = {"l0": "H", "l1": "H/Hz", "l2": "H/Hz^2", "l3": "H/Hz^3"}
_GUIDE = {"length": "m", "width": "m", "height": "m", "conductivity": "S/m", "permittivity": ""}
_COAX = {"length": "m", "inner_diameter": "m", "outer_diameter": "m", "eccentricity": "m", "conductivity": "S/m"}
_COAX |= {"permittivity": "", "loss_tangent": "", "pin_diameter": "m", "pin_gap": "m", "gap_share": ""}

# Each model's parameters with their units, and how many of the first are required.
MODELS: dict[str, tuple[dict[str, str], int]] = {
    "coaxial-line": (_COAX, 3),
    "waveguide-line": (_GUIDE, 1),
    "planar-line": ({"length": "m", "capacitance": "F/m", "loss_tangent": ""}, 2),
    "waveguide-short": (_GUIDE, 1),
    "offset-short": (_OFFSET | _INDUCTANCE, 0),
    "offset-open": (_OFFSET | {"c0": "F", "c1": "F/Hz", "c2": "F/Hz^2", "c3": "F/Hz^3"}, 0),
    "offset-load": (_OFFSET | {"resistance": "ohm"} | _INDUCTANCE, 0),
    "offset-thru": (_OFFSET, 0),
    "reflection": ({"gamma": ""}, 1),
    "data": ({}, 0),
}
METER_TERMS = ("mismatch", "reference", "instrumentation", "zero_set", "carry_over", "linearity", "factor")

Parameters = Mapping[str, Quantity]


def _by_name(function: Callable[..., Any], arguments: tuple[Any, ...], keywords: dict[str, Array]) -> Any:
    return function(*arguments, **keywords)


def _lift(function: Callable[..., Any], *arguments: Any, keywords: Parameters, **options: Any) -> Any:
    return apply(_by_name, function, arguments, dict(keywords), **options)


def along_frequency(freq_hz: Real) -> xr.DataArray:
    return xr.DataArray(freq_hz, {"freq_hz": freq_hz}, "freq_hz")


@dataclass(frozen=True, eq=False)
class Ports:
    """What a kit's standards share: the kit's name for messages, its band, and its ports' impedance or aperture."""

    kit: str
    band: tuple[float, float]
    ohms: float = 50.0
    guide: Parameters | None = None

    def check(self, freq_hz: Real, what: str) -> None:
        low, high = self.band
        outside = (freq_hz < low * (1 - 1e-9)) | (freq_hz > high * (1 + 1e-9)) | (freq_hz <= 0)
        if outside.any():
            raise InputError(
                f"{what} of {self.kit} is used at {grids.bands(freq_hz, outside)}, outside the kit's band of "
                f"{grids.hertz(low)} to {grids.hertz(high)}"
            )

    def impedance(self, freq_hz: Real) -> Quantity:
        if self.guide is None:
            return Quantity(self.ohms)
        return _lift(calkits.rectangular_waveguide, along_frequency(freq_hz), keywords=self.guide).impedance

    @property
    def reference(self) -> Reference:
        if self.guide is None:
            return Reference(plane="the test ports' connectors").at(self.ohms)
        return Reference("the wave impedance of the test ports' waveguide", plane="the test ports' flanges")


def _gap_impedances(
    freq_hz: Real, inner_diameter: Real, pin_diameter: Real, pin_gap: Real, gap_share: Array | float = 0.5
) -> tuple[Complex, Complex]:
    """The two gaps of a line share one total, so they are anticorrelated."""
    total = 2j * np.pi * freq_hz * calkits.pin_gap_inductance(pin_gap, inner_diameter, pin_diameter)
    return total * gap_share, total * (1 - gap_share)


def line_section(gamma: Array, impedance: Array, length: Array, reference: Array, *series: Array) -> Complex:
    return calkits.line_network(lines.Line(gamma, impedance), length, reference, series or (0, 0))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class KitStandard:
    """One standard of a kit. It serves as a `definition`, or as the `length` of a TRL line."""

    name: str
    model: str
    parameters: Parameters
    ports: Ports
    data: SParameters | None = None

    @property
    def title(self) -> str:
        return f"'{self.name}' of {self.ports.kit}"

    def _only(self, *names: str) -> Parameters:
        return {name: self.parameters[name] for name in names if name in self.parameters}

    def line(self, freq_hz: Real, measured_gamma: Any = None) -> tuple[Quantity | None, Quantity]:
        """A line's gamma and impedance. A planar line has no gamma of its own, and needs the measured one."""
        self.ports.check(freq_hz, f"'{self.name}'")
        grid = along_frequency(freq_hz)
        if self.model == "coaxial-line":
            shape = self._only(*list(_COAX)[1:7])
            return tuple(_lift(calkits.coaxial_line, grid, keywords=shape))
        if self.model.startswith("waveguide"):
            shape = {**(self.ports.guide or {}), **self._only(*list(_GUIDE)[1:])}
            return tuple(_lift(calkits.rectangular_waveguide, grid, keywords=shape))
        if measured_gamma is None:
            raise InputError(f"{self.title} is a planar line, whose gamma only TRL can find; it defines no standard")
        shape = self._only("capacitance", "loss_tangent")
        return None, _lift(calkits.planar_impedance, grid, measured_gamma, keywords=shape)

    def gaps(self, freq_hz: Real) -> tuple[Quantity, ...]:
        """The series impedance at each end of a line, if it has pin gaps."""
        if "pin_gap" not in self.parameters:
            return ()
        shape = self._only("inner_diameter", "pin_diameter", "pin_gap", "gap_share")
        return _lift(_gap_impedances, along_frequency(freq_hz), keywords=shape)

    def network(self, freq_hz: Any) -> SParameters:
        """Its S-parameters, referred to the kit's ports."""
        freq_hz = np.atleast_1d(np.asarray(freq_hz, float))
        self.ports.check(freq_hz, f"'{self.name}'")
        grid = along_frequency(freq_hz)
        if self.data is not None:
            return replace(self.data, s=at_frequencies(self.data.s, freq_hz, "the measurement", self.title))
        if self.model == "reflection":
            s = self.parameters["gamma"] + xr.zeros_like(grid)
        elif self.model.startswith("offset"):
            function = getattr(calkits, self.model.replace("-", "_"))
            returns = PORTS if self.model == "offset-thru" else ()
            s = _lift(function, grid, self.ports.ohms, keywords=self.parameters, returns=returns)
        else:
            section = *self.line(freq_hz), self.parameters["length"], self.ports.impedance(freq_hz)
            s = apply(line_section, *section, *self.gaps(freq_hz), returns=PORTS)
            if self.model == "waveguide-short":
                s = apply(lines.terminated, s, -1.0, mixes=PORTS)
        return SParameters.from_arrays(freq_hz, s, reference=self.ports.reference, source=self.title)


Adapter = SParameters | KitStandard


def adapter_at(adapter: Adapter, freq_hz: Real, wanted_by: str) -> Quantity:
    network = adapter.network(freq_hz) if isinstance(adapter, KitStandard) else adapter
    network.require_ports(2, "an adapter")
    return at_frequencies(network.s, freq_hz, wanted_by, network.source)


@dataclass(frozen=True, eq=False)
class Meter:
    """A power meter and its sensor.

    terms: errors common to all frequencies, named as in `calkits.meter_power`. ranges: their full scales in watts.
    table: true power over reading along `freq_hz`. gamma: the sensor's reflection, which only an adapter needs.
    adapter: a two-port in front of the sensor, with its port 1 towards the analyser.
    """

    terms: Parameters = field(default_factory=dict)
    ranges: tuple[float, ...] = ()
    table: Quantity | None = None
    gamma: Quantity | None = None
    adapter: Adapter | None = None
    ports: Ports | None = None

    def watts(self, power_dbm: Quantity) -> Quantity:
        """The true power for readings along `freq_hz`."""
        grid, reading = power_dbm.coords["freq_hz"].values, 1e-3 * 10 ** (power_dbm / 10)
        if self.ports:
            self.ports.check(grid, "the power meter")
        if not self.ranges and {"instrumentation", "zero_set", "carry_over"} & set(self.terms):
            raise InputError("the meter has errors that are shares of a full scale, but no `ranges`")
        scales = np.zeros(len(grid))
        if self.ranges:
            scales = instruments.range_in_use(reading.nominal.values, np.array(self.ranges))
        if np.isnan(scales).any():
            raise InputError(
                f"the reading at {grids.bands(grid, np.isnan(scales))} is above the meter's highest range, "
                f"{max(self.ranges) * 1e3:g} mW"
            )
        power = _lift(calkits.meter_power, reading, scales, min(self.ranges, default=0), keywords=self.terms)
        if self.table is not None:
            power = power * at_frequencies(self.table, grid, "the power step", "the meter's factor table")
        return power


@dataclass(frozen=True, eq=False)
class Comb:
    """A comb generator: the phase of the wave that it sends into a match along `freq_hz`, and its reflection.

    adapter: an adapter or probe in front of it, with its port 1 towards the analyser.
    """

    phase_deg: Quantity
    gamma: Quantity
    source: str = "the comb's reference"
    adapter: Adapter | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Kit:
    """`kit["name"]` is one of its standards. `listing` holds each value's key, text and source."""

    title: str
    serial: str
    ports: Ports
    standards: Mapping[str, KitStandard]
    meter: Meter | None = None
    comb: Comb | None = None
    listing: tuple[tuple[str, str, str], ...] = ()

    def __getitem__(self, name: str) -> KitStandard:
        if name not in self.standards:
            raise InputError(f"{self.ports.kit} has no standard '{name}'; {suggestion(name, self.standards)}")
        return self.standards[name]

    def __repr__(self) -> str:
        return f"<Kit '{self.serial}': {', '.join(self.standards)}>"
