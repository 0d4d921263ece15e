"""The kinds of value that the sections of a study file are made of."""

from dataclasses import fields
from functools import partial
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, ValidationInfo, WrapValidator

from ..engine import InputError, suggestion
from ..io.parsing import values
from ..io.parsing.options import Options
from ..io.parsing.values import Value

# The keys that name measurement files, and so may hold a table of `file` and the options for reading it.
FILE_KEYS = (
    "measured",
    "port1",
    "port2",
    "thru",
    "line",
    "lines",
    "isolation",
    "both",
    "forward",
    "reverse",
    "network",
)


class FileName(str):
    """A file or pattern, with the options that were given for it."""

    options = Options()


def listed(given: Any) -> Any:
    return given if isinstance(given, list) else [given]


def _from_table(table: dict[str, Any]) -> list[str]:
    given, known = {key.strip().lower(): value for key, value in table.items()}, [one.name for one in fields(Options)]
    for key in given:
        if key not in ("file", *known):
            raise InputError(f"unknown key '{key}'; {suggestion(key, ['file', *known])}")
    files = listed(given.pop("file", []))
    if not files or not all(isinstance(one, str) for one in files):
        raise InputError("the table needs the key `file`: a file, or a list or pattern of repeats")
    names, options = [FileName(one) for one in files], Options.from_keywords(given)
    for name in names:
        name.options = options
    return list(names)


def _with_options(given: Any, plain: Any, info: ValidationInfo) -> Any:
    entries = listed(given)
    if info.field_name not in FILE_KEYS or not any(isinstance(one, dict) for one in entries):
        return plain(given)
    return [name for one in entries for name in (_from_table(one) if isinstance(one, dict) else plain(one))]


def _in_dbm(given: Any) -> float:
    return values.exact(given.strip().removesuffix("dBm") if isinstance(given, str) else given, "")


def _noise(given: Any) -> float:
    level = values.exact(given, "")
    if level < 0:
        raise InputError(f"found {given}; expected a standard uncertainty, zero or more")
    return level


def exact_ohms(given: Any) -> complex:
    found = values.parse(given, "ohm", allow_complex=True)
    if found.u or not found.value.real > 0:
        raise InputError(f"found {given!r}; expected exact ohms with a positive real part")
    return found.value


Names = Annotated[list[str], BeforeValidator(listed), Field(min_length=1), WrapValidator(_with_options)]
Length = Annotated[Value, PlainValidator(partial(values.parse, unit="m"))]
Ratio = Annotated[Value, PlainValidator(partial(values.parse, unit=""))]
ComplexRatio = Annotated[Value, PlainValidator(partial(values.parse_complex, unit=""))]
Frequency = Annotated[float, PlainValidator(partial(values.exact, unit="Hz"))]
Time = Annotated[float, PlainValidator(partial(values.exact, unit="s"))]
Dbm = Annotated[float, PlainValidator(_in_dbm)]
Noise = Annotated[float, PlainValidator(_noise)]
Ohms = Annotated[list[Annotated[complex, PlainValidator(exact_ohms)]], BeforeValidator(listed), Field(min_length=1)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)
