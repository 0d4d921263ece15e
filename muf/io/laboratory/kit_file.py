"""Kit files: TOML, with a serial number and a source for each value."""

import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import calkits

from ...calibration.kit import METER_TERMS, MODELS, Adapter, Comb, Kit, KitStandard, Meter, Ports
from ...calibration.standards import warn_of_gain
from ...engine import InputError, Quantity, from_covariance, located, stack, suggestion
from ...rf import grids
from ..parsing import values
from ..parsing.text import as_stored, parsing
from ..parsing.toml import known_spelling, parse_toml, with_known_keys
from .definitions import ORIGIN, read_definition

_UNITS = {name: unit for units, _ in MODELS.values() for name, unit in units.items()}
_POSITIVE = ("inner_diameter", "outer_diameter", "pin_diameter", "width", "height", "conductivity", "permittivity")
_POSITIVE += ("capacitance", "z0", "factor")  # type: ignore[assignment]
_TOP = ("title", "serial", "band", "impedance", "waveguide", "common", "standards", "meter", "comb")


def find_kit(name: str | PathLike[str], folder: Path = Path()) -> Path:
    """A kit file, by its path or by the name of one that comes with muf."""
    path, shipped = as_stored(folder / name), calkits.shipped()
    if os.path.isfile(path) or path.suffix.lower() == ".toml":
        return path
    name = known_spelling(str(name), shipped)
    if name not in shipped:
        raise InputError(f"there is no kit '{name}', nor a file of that name; {suggestion(str(name), shipped)}")
    return shipped[str(name)]


def read_kit(name: str | PathLike[str]) -> Kit:
    """Read a kit file, or a kit that comes with muf by its name. Its serial and a value's key identify each error."""
    path = find_kit(name)
    with parsing(path) as text:
        return _Reader(path, _tidied(parse_toml(text))).kit()


def _tidied(given: Any, names: bool = False) -> Any:
    """With no spaces around text, and keys in small letters unless they are the user's `names` of standards."""
    if isinstance(given, list):
        return [_tidied(one) for one in given]
    if not isinstance(given, dict):
        return given.strip() if isinstance(given, str) else given
    table = with_known_keys(given, ["source"] if names else [key.strip().lower() for key in given])
    if isinstance(table.get("model"), str):
        table["model"] = known_spelling(table["model"], MODELS)
    return {key: _tidied(value, key == "standards" and not names) for key, value in table.items()}


class _Reader:
    def __init__(self, path: Path, top: dict[str, Any]) -> None:
        self.path, self.top = path, top
        self.listing: dict[str, tuple[str, str, str]] = {}
        self.sources = [top.get("source")]
        _check_keys("", top, _TOP, ("serial", "band"))
        self.serial = top["serial"]
        if not isinstance(self.serial, str) or not self.serial.strip():
            raise InputError(f"serial is {self.serial!r}; expected text that no other kit has")
        self.standards: dict[str, KitStandard] = {}

    @contextmanager
    def table(
        self, key: str, given: Any, known: Collection[str], required: Collection[str] = ()
    ) -> Iterator[dict[str, Any]]:
        _check_keys(f"{key}.", given, known, required)
        self.sources.append(given.get("source", self.sources[-1]))
        yield {name: value for name, value in given.items() if name != "source"}
        self.sources.pop()

    def sourced(self, key: str, given: Any) -> Any:
        """The value without its source, which it or a table around it must have."""
        source = self.sources[-1]
        if isinstance(given, dict):
            source, given = given.get("source", source), {name: one for name, one in given.items() if name != "source"}
            given = given["value"] if set(given) == {"value"} else given
        if not isinstance(source, str) or not source.strip():
            raise InputError(f"{key} has no `source`; say where it comes from, beside it or in a table around it")
        shown = ", ".join(f"{name} {one}" for name, one in given.items()) if isinstance(given, dict) else given
        self.listing[key] = key, (", ".join(map(str, shown)) if isinstance(shown, list) else str(shown)), source
        return given

    def quantity(self, key: str, given: Any, unit: str, origin: str) -> Quantity:
        given, name = self.sourced(key, given), key.rpartition(".")[2]
        with located(key):
            value = values.parse_complex(given) if name == "gamma" else values.parse(given, unit)
            if name in _POSITIVE and not value.value > 0:
                raise InputError(f"found {value.value:g}; expected a positive value")
        return value.quantity(key.removeprefix("standards.").replace(".", " "), origin, key, self.serial)

    def listed(self, key: str, given: Any, unit: str, length: int | None = None) -> list[values.Value]:
        given = self.sourced(key, given)
        if not isinstance(given, list) or not given or len(given) != (length or len(given)):
            raise InputError(f"{key} is {given!r}; expected a list" + (f" of {length} values" if length else ""))
        with located(key):
            return [values.parse_complex(one) if key.endswith("gamma") else values.parse(one, unit) for one in given]

    def kit(self) -> Kit:
        top = self.top
        low, high = (one.value for one in self.listed("band", top["band"], "Hz", 2))
        with located("impedance"):
            ohms = values.exact(top.get("impedance", 50), "ohm")
        if not (0 <= low < high and ohms > 0):
            raise InputError("expected a band of two rising frequencies, and a positive impedance")
        with self.table("common", top.get("common", {}), _UNITS) as table:
            common = {
                name: self.quantity(f"common.{name}", one, _UNITS[name], _origin(name)) for name, one in table.items()
            }
        guide = None
        if "waveguide" in top:
            with self.table("waveguide", top["waveguide"], ("width", "height"), ("width", "height")) as table:
                guide = {
                    name: self.quantity(f"waveguide.{name}", one, "m", "line dimensions") for name, one in table.items()
                }
            guide |= {name: common[name] for name in ("conductivity", "permittivity") if name in common}
            if low <= calkits.lines.waveguide_cutoff(guide["width"].nominal.item()):
                raise InputError(f"the band starts at {grids.hertz(low)}, below the waveguide's cutoff")
        ports = Ports(f"the kit '{self.serial}'", (low, high), ohms, guide)
        with self.table("standards", top.get("standards", {}), top.get("standards", ())) as table:
            for name, given in table.items():
                self.standards[name] = self.standard(name, given, common, ports)
        if unused := set(common).difference(guide or (), *(one.parameters for one in self.standards.values())):
            raise InputError(f"common.{min(unused)}: no standard of the kit takes this parameter")
        meter = self.meter(top["meter"], ports) if "meter" in top else None
        comb = self.comb(top["comb"]) if "comb" in top else None
        title = str(top.get("title", self.serial))
        return Kit(title, self.serial, ports, self.standards, meter, comb, tuple(self.listing.values()))

    def standard(self, name: str, given: Any, common: dict[str, Quantity], ports: Ports) -> KitStandard:
        key = f"standards.{name}"
        model = given.get("model") if isinstance(given, dict) else None
        if not isinstance(model, str) or model not in MODELS:
            raise InputError(f"{key}.model is {model!r}; {suggestion(str(model), MODELS)}")
        if model == "data":
            with self.table(key, given, ("model", "file", "u"), ("file",)) as table:
                file = self.path.parent / str(self.sourced(f"{key}.file", table["file"])).replace("\\", "/")
                with located(key):
                    u = values.exact(self.sourced(f"{key}.u", table["u"]), "") if "u" in table else 0.0
                    data = read_definition(file, u, name=name, id=f"{key}.u:{self.serial}")
            warn_of_gain(data)
            if ports.guide is not None or not data.reference.ohms:  # a waveguide's Touchstone file says 50 ohm too
                data = replace(data, reference=ports.reference)
            return KitStandard(name, model, {}, ports, data)
        units, count = MODELS[model]
        required = [one for one in list(units)[:count] if one not in common]
        with self.table(key, given, ("model", *units), required) as table:
            self.listing[key] = key, model, ""
            parameters = {one: value for one, value in common.items() if one in units} | {
                one: self.quantity(
                    f"{key}.{one}", value, units[one], _origin(one) if model.endswith("-line") else ORIGIN
                )
                for one, value in table.items()
                if one != "model"
            }
        with located(key):
            _check_shape(model, {one: value.nominal.item() for one, value in parameters.items()}, ports)
        return KitStandard(name, model, parameters, ports)

    def adapter(self, key: str, table: dict[str, Any]) -> Adapter | None:
        if "adapter" not in table:
            return None
        name = str(self.sourced(f"{key}.adapter", table["adapter"]))
        if name not in self.standards:
            raise InputError(f"{key}.adapter: the kit has no standard '{name}'; {suggestion(name, self.standards)}")
        return self.standards[name]

    def along(self, key: str, table: dict[str, Any], name: str, origin: str, correlation: Any = 0.0) -> Quantity:
        """The list `name`, with one value for each of `freq`."""
        freq_hz = np.array([one.value for one in self.listed(f"{key}.freq", table.get("freq"), "Hz")])
        grids.check_rising(freq_hz, f"{key}.freq")
        found = self.listed(f"{key}.{name}", table[name], "", len(freq_hz))
        label, identity = f"{key} {name}", f"{key}.{name}:{self.serial}"
        plain = all(one == values.Value(one.value, one.u) for one in found)
        if name == "gamma" or not plain:
            if np.any(correlation):
                raise InputError(f"{key}.{name}: correlated values must be normal, with no dof, origin or id")
            each = [
                one.quantity(f"{label} at {grids.hertz(at)}", origin, f"{key}.{name}.{at:.0f}", self.serial)
                for one, at in zip(found, freq_hz, strict=True)
            ]
            return stack(each, "freq_hz", freq_hz.tolist())
        nominal, u = (
            xr.DataArray([one.value for one in found], {"freq_hz": freq_hz}),
            np.array([one.u for one in found]),
        )
        try:
            matrix = np.asarray(correlation, float)
            matrix = matrix if matrix.ndim else np.where(np.eye(len(u), dtype=bool), 1, matrix)
            fits = matrix.shape == (len(u), len(u)) and np.allclose(np.diagonal(matrix), 1)
        except (TypeError, ValueError):
            fits = False
        if not fits:
            raise InputError(
                f"{key}.correlation: expected one number, or a {len(u)} x {len(u)} matrix with 1 on its diagonal"
            )
        return from_covariance(label, nominal, matrix * np.outer(u, u), origin=origin, id=identity)

    def reflection(self, key: str, table: dict[str, Any], origin: str) -> Quantity | None:
        given = table.get("gamma")
        if isinstance(given["value"] if isinstance(given, dict) and "value" in given else given, list):
            return self.along(key, table, "gamma", origin)
        return None if given is None else self.quantity(f"{key}.gamma", given, "", origin)

    def correlation(self, key: str, table: dict[str, Any]) -> Any:
        return self.sourced(f"{key}.correlation", table["correlation"]) if "correlation" in table else 0.0

    def meter(self, given: Any, ports: Ports) -> Meter:
        origin, known = "power calibration", ("ranges", "freq", "factors", "correlation", "gamma", "adapter")
        with self.table("meter", given, (*METER_TERMS, *known)) as table:
            terms = {
                name: self.quantity(f"meter.{name}", table[name], "", origin) for name in METER_TERMS if name in table
            }
            ranges = self.listed("meter.ranges", table["ranges"], "W") if "ranges" in table else []
            factors = None
            if "factors" in table:
                factors = self.along("meter", table, "factors", origin, self.correlation("meter", table))
            gamma, adapter = self.reflection("meter", table, origin), self.adapter("meter", table)
        return Meter(terms, tuple(one.value for one in ranges), factors, gamma, adapter, ports)

    def comb(self, given: Any) -> Comb:
        origin, required = "phase calibration", ("freq", "phase_deg", "gamma")
        with self.table("comb", given, (*required, "correlation", "adapter"), required) as table:
            phase = self.along("comb", table, "phase_deg", origin, self.correlation("comb", table))
            gamma = self.reflection("comb", table, origin)
            assert gamma is not None
            return Comb(phase, gamma, f"the comb of the kit '{self.serial}'", self.adapter("comb", table))


def _origin(parameter: str) -> str:
    if parameter in ("pin_diameter", "pin_gap", "gap_share"):
        return "pin gaps"
    return (
        "line materials"
        if parameter in ("conductivity", "permittivity", "loss_tangent", "capacitance")
        else "line dimensions"
    )


def _check_keys(prefix: str, given: Any, known: Collection[str], required: Collection[str]) -> None:
    if not isinstance(given, dict):
        raise InputError(f"{prefix.rstrip('.')} is {given!r}; expected a table")
    for key in given:
        if key not in known and key != "source":
            raise InputError(f"unknown key '{prefix}{key}'; {suggestion(key, [*known, 'source'])}")
    for key in required:
        if key not in given:
            raise InputError(f"the key '{prefix}{key}' is missing")


def _check_shape(model: str, sizes: dict[str, Any], ports: Ports) -> None:
    if model.startswith("waveguide") != (ports.guide is not None) and model != "reflection":
        raise InputError(
            f"the model '{model}' is for a kit with{'out' * (ports.guide is not None)} a [waveguide] table"
        )
    for name in ("loss", "loss_tangent", "resistance", *["length"] * model.endswith("-line")):
        if sizes.get(name, 0) < 0:
            raise InputError(f"{name} is {sizes[name]:g}; expected zero or more")
    if model != "coaxial-line":
        return
    if not 0 <= sizes.get("gap_share", 0) <= 1:
        raise InputError(f"gap_share is {sizes['gap_share']:g}; expected a share from 0 to 1")
    if sizes["inner_diameter"] + 2 * abs(sizes.get("eccentricity", 0)) >= sizes["outer_diameter"]:
        raise InputError("the inner conductor does not fit inside the outer one")
    if "pin_gap" in sizes and not sizes.get("pin_diameter", np.inf) <= sizes["inner_diameter"]:
        raise InputError("a pin_gap needs a pin_diameter, no larger than the inner_diameter")
