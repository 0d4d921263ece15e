"""What a user may say about a file that the file itself does not."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, fields
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ...engine import InputError, located, suggestion
from . import values
from .toml import assignments, with_known_keys

UNITS = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
# What a wave is multiplied by to give RMS sqrt(W). The volts are those of a wave in 50 ohm.
SCALES = {"rms": 1.0, "peak": math.sqrt(0.5), "rms-volts": math.sqrt(1 / 50), "peak-volts": 0.1}


def wave_scale(given: Any) -> float:
    if isinstance(given, str) and given.lower() in SCALES:
        return SCALES[given.lower()]
    if not _positive(given):
        raise InputError(f"scale is {given!r}; expected {', '.join(SCALES)}, or the factor that gives RMS sqrt(W)")
    return float(given)


def _positive(given: Any) -> bool:
    return isinstance(given, Real) and not isinstance(given, bool) and 0 < float(given) < math.inf


@dataclass(frozen=True)
class Options:
    """They are described at `muf.load`."""

    at: Mapping[str, Any] = field(default_factory=dict)
    columns: Mapping[str, str | Sequence[str]] = field(default_factory=dict)
    scale: float | None = None
    fundamental: float | None = None
    unit: str | None = None
    outside: tuple[Path, ...] = ()
    draw: bool = False

    @staticmethod
    def from_keywords(given: Mapping[str, Any]) -> "Options":
        found = _known({key: value for key, value in given.items() if value is not None})
        for key in ("at", "columns"):
            if not (isinstance(table := found.get(key, {}), Mapping) and all(isinstance(one, str) for one in table)):
                raise InputError(f"{key} is {table!r}; expected a table of names")
        for key, titles in found.get("columns", {}).items():
            pair = isinstance(titles, list | tuple) and [type(one) for one in titles] == [str, str]
            if not (pair or isinstance(titles, str)):
                raise InputError(f"columns.{key} is {titles!r}; expected a title, or those of Re and Im")
        if "scale" in found:
            found["scale"] = wave_scale(found["scale"])
        if isinstance(found.get("fundamental"), str):
            with located("fundamental"):
                found["fundamental"] = values.exact(found["fundamental"], "Hz")
        if not _positive(found.get("fundamental", 1)):
            raise InputError(f"fundamental is {found['fundamental']!r}; expected a frequency in Hz")
        if "unit" in found:
            if str(found["unit"]).lower() not in UNITS:
                raise InputError(f"unit is {found['unit']!r}; expected Hz, kHz, MHz or GHz")
            found["unit"] = found["unit"].lower()
        folders = found.get("outside", ())
        folders = folders if isinstance(folders, list | tuple) else [folders]
        if not all(isinstance(one, str | PathLike) and "\0" not in str(one) for one in folders):
            raise InputError(f"outside is {found['outside']!r}; expected a folder, or a list of folders")
        if not isinstance(found.get("draw", False), bool):
            raise InputError(f"draw is {found['draw']!r}; expected true or false")
        found["outside"] = tuple(map(Path, folders))
        return Options(**found)

    def only(self, allowed: Collection[str], path: Path, what: str) -> None:
        for key, value in vars(self).items():
            if value and key not in allowed:
                raise InputError(f"{path} is {what}, for which the option `{key}` has no meaning")

    def hertz(self, stated: str) -> float:
        """The factor on frequencies that the file states in this unit."""
        return UNITS[self.unit or stated]


def _known(given: dict[str, Any], also: Collection[str] = ()) -> dict[str, Any]:
    known = [*(one.name for one in fields(Options)), *also]
    found = with_known_keys(given, known)
    for key in found:
        if key not in known:
            raise InputError(f"unknown option '{key}'; {suggestion(key, known)}")
    return found


def from_words(words: Iterable[str], also: Collection[str] = ()) -> dict[str, Any]:
    """The keywords that a command line gives as KEY=VALUE: these options, and `also` those named."""
    return _known(assignments(words), also)


def describe(variables: Mapping[str, Any]) -> str:
    return ", ".join(
        f"{name} = {value!r}" if isinstance(value, str) else f"{name} = {value:.12g}"
        for name, value in variables.items()
    )


def chosen(each: Sequence[Mapping[str, Any]], at: Mapping[str, Any], path: Path) -> list[int]:
    """The positions of the data sets whose variables have the values that `at` asks for."""
    places = list(range(len(each)))
    for name, wanted in at.items():
        number = _as_number(wanted)
        held = [{key.lower(): value for key, value in each[place].items()}.get(name.lower()) for place in places]
        if all(value is None for value in held):
            raise InputError(f"{path} has no variable '{name}'; {suggestion(name, each[0])}")
        places = [place for place, value in zip(places, held, strict=True) if _equal(value, wanted, number)]
        if not places:
            known = [str(value) for value in dict.fromkeys(held)]
            raise InputError(
                f"{path} has nothing at {name} = {wanted}; it has {', '.join(known[:12])}{', ...' * (len(known) > 12)}"
            )
    return places


def _as_number(wanted: Any) -> complex:
    """Text may have a unit, as "2 GHz" has. What is no number gives NaN."""
    with suppress(TypeError, ValueError, OverflowError):
        return complex(wanted)
    for unit in ("", "Hz", "V", "A") if isinstance(wanted, str) else ():
        with suppress(InputError):
            return values.exact(wanted, unit)
    return math.nan


def _equal(value: Any, wanted: Any, number: complex) -> bool:
    if isinstance(value, str) or value is None:
        return value == str(wanted)
    return bool(np.isclose(value, number, rtol=1e-9, atol=0))
