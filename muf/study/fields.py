"""The kinds of value that the sections of a study file are made of."""

from functools import partial
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator

from ..engine.errors import InputError
from ..io import values
from ..io.values import Value


def listed(given: Any) -> Any:
    return given if isinstance(given, list) else [given]


def _in_dbm(given: Any) -> float:
    return values.exact(given.strip().removesuffix("dBm") if isinstance(given, str) else given, "")


def _noise(given: Any) -> float:
    level = values.exact(given, "")
    if level < 0:
        raise InputError(f"found {given}; expected a standard uncertainty, zero or more")
    return level


def _exact_ohms(given: Any) -> complex:
    found = values.parse(given, "ohm", allow_complex=True)
    if found.u or not found.value.real > 0:
        raise InputError(f"found {given!r}; expected exact ohms with a positive real part")
    return found.value


Names = Annotated[list[str], BeforeValidator(listed), Field(min_length=1)]
Length = Annotated[Value, PlainValidator(partial(values.parse, unit="m"))]
Ratio = Annotated[Value, PlainValidator(partial(values.parse, unit=""))]
ComplexRatio = Annotated[Value, PlainValidator(partial(values.parse_complex, unit=""))]
Frequency = Annotated[float, PlainValidator(partial(values.exact, unit="Hz"))]
Time = Annotated[float, PlainValidator(partial(values.exact, unit="s"))]
Dbm = Annotated[float, PlainValidator(_in_dbm)]
Noise = Annotated[float, PlainValidator(_noise)]
Ohms = Annotated[list[Annotated[complex, PlainValidator(_exact_ohms)]], BeforeValidator(listed), Field(min_length=1)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)
