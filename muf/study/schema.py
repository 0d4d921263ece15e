"""The study file's schema."""

import re
import tomllib
import types
import typing
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PlainValidator, ValidationError

from ..engine.errors import InputError, located, suggestion
from ..io.text import read_text
from . import values
from .values import Value

RESERVED_NAMES = ("calibration", "report")
_WINDOWS_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


def _listed(given: Any) -> Any:
    return given if isinstance(given, list) else [given]


def _in_dbm(given: Any) -> float:
    return values.exact(re.sub(r"\s*dBm\s*$", "", given) if isinstance(given, str) else given, "")


def _noise(given: Any) -> float:
    level = values.exact(given, "")
    if level < 0:
        raise InputError(f"found {given}; expected a standard uncertainty, zero or more")
    return level


def _switch_files(given: Any) -> Any:
    if isinstance(given, dict) and "both" in given:
        raise InputError("unknown key 'both'; expected one two-port file, or both `forward` and `reverse`")
    return given if isinstance(given, dict) else {"both": given}


def _whole(given: Any) -> Any:
    """TOML reads 1e5 as a float."""
    return int(given) if isinstance(given, float) and given.is_integer() else given


Names = Annotated[list[str], BeforeValidator(_listed), Field(min_length=1)]
Length = Annotated[Value, PlainValidator(partial(values.parse, unit="m"))]
Ratio = Annotated[Value, PlainValidator(partial(values.parse, unit=""))]
ComplexRatio = Annotated[Value, PlainValidator(partial(values.parse_complex, unit=""))]
Frequency = Annotated[float, PlainValidator(partial(values.exact, unit="Hz"))]
Noise = Annotated[float, PlainValidator(_noise)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)


class Uncertainty(Section):
    samples: Annotated[int, BeforeValidator(_whole)] = Field(default=1000, ge=0)
    seed: int = Field(default=0, ge=0)
    coverage: float = Field(default=0.95, gt=0, lt=1)
    sensitivity: Literal["first-order", "full-step"] = "first-order"
    type_a_draws: Literal["normal", "t"] = "normal"


class Line(Section):
    measured: Names
    length: Length


class Reflect(Section):
    measured: Names
    estimate: ComplexRatio
    offset: Length = Value(0.0)


class SwitchTerms(Section):
    both: Names | None = None
    forward: Names | None = None
    reverse: Names | None = None


class Power(Section):
    measured: Names
    readings: str
    reading_is: Literal["incident", "absorbed"]
    factor: Ratio = Value(1.0)
    noise: Noise | None = None


class Phase(Section):
    measured: Names
    reference: str
    noise: Noise | None = None


class MultilineTrl(Section):
    method: Literal["multiline-trl"]
    ereff: ComplexRatio
    cutoff: Frequency = 0.0
    switch_terms: Annotated[SwitchTerms, BeforeValidator(_switch_files)] | None = None
    noise: Noise | None = None
    plane: Literal["thru-centre", "thru-ends"] = "thru-centre"
    shift: Annotated[list[Length], BeforeValidator(_listed), Field(min_length=1, max_length=2)] = [Value(0.0)]
    lines: dict[str, Line]
    reflects: dict[str, Reflect]
    power: Power | None = None
    phase: Phase | None = None


class Dut(Section):
    measured: Names
    noise: Noise | None = None
    port: Literal[1, 2] | None = None


class XParameterModel(Section):
    kind: Literal["x-parameters"]
    data: str
    group_by: Names | None = None
    inputs: list[str] | None = None


class Circuit(Section):
    chain: Names
    drive_dbm: Annotated[list[Annotated[float, PlainValidator(_in_dbm)]], BeforeValidator(_listed), Field(min_length=1)]
    loads: str | None = None
    freq_hz: Frequency | None = None


class Study(Section):
    title: str = ""
    uncertainty: Uncertainty = Uncertainty()
    calibration: MultilineTrl | None = None
    dut: dict[str, Dut] = {}
    model: dict[str, XParameterModel] = {}
    circuit: dict[str, Circuit] = {}


def read_study(path: Path) -> tuple[Study, str]:
    """The checked study, and its text."""
    text = read_text(path, has_names=True)
    with located(str(path)):
        try:
            study = Study.model_validate(_parse_toml(text))
        except ValidationError as error:
            raise InputError(_explain(min(error.errors(), key=_urgency))) from None
        _check_names(study)
    return study, text


def _parse_toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        cause, lines = str(error), text.rstrip("\n").split("\n")
    if "end of document" in cause:
        cause = cause.replace("end of document", f"line {len(lines)}, the last") + "; is the file cut short?"
    elif (place := re.search(r"at line (\d+)", cause)) and int(place[1]) <= len(lines):
        line = lines[int(place[1]) - 1].strip()
        cause += f": {line[:100]}" + ("; in a path, write / for each backslash" if "\\" in line else "")
    raise InputError(f"not valid TOML: {cause}")


def _urgency(problem: Any) -> int:
    """A wrong method or kind explains unknown keys, and a misspelt key explains a missing one."""
    if problem["type"] == "literal_error" and problem["loc"][-1] in ("method", "kind"):
        return 0
    return 1 if problem["type"] == "extra_forbidden" else 2


def _keys_at(place: tuple[Any, ...]) -> list[str]:
    kind: Any = Study
    for step in place:
        kind = typing.get_args(kind)[1] if typing.get_origin(kind) is dict else kind.model_fields[step].annotation
        while typing.get_origin(kind) in (typing.Union, types.UnionType, Annotated):
            kind = typing.get_args(kind)[0]
    return [key for key in kind.model_fields if key != "both"]


def _explain(problem: Any) -> str:
    place, kind, found = problem["loc"], problem["type"], problem["input"]
    key = ".".join(str(step) for step in place if isinstance(step, str))
    key = key.replace("calibration.switch_terms.both", "calibration.switch_terms")
    if kind == "extra_forbidden":
        return f"unknown key '{key}'; {suggestion(place[-1], _keys_at(place[:-1]))}"
    if kind == "missing":
        return f"the key '{key}' is missing"
    if kind == "value_error":
        return f"{key}: {problem['ctx']['error']}"
    if kind in ("model_type", "dict_type"):
        return f"{key} is {found!r}; expected a table"
    expected = re.sub(r"^\w+ should (be|have)( a valid)?| after validation.*", "", problem["msg"]).strip()
    return f"{key} is {found!r}; expected {expected}"


def _check_names(study: Study) -> None:
    if not (study.calibration or study.dut):
        raise InputError("there is nothing to do; expected a [calibration] or a [dut.NAME]")
    if study.uncertainty.samples == 1:
        raise InputError("uncertainty.samples is 1, which has no spread; expected 0 (first order only), or 2 or more")
    taken = dict.fromkeys(RESERVED_NAMES, "is reserved")
    for section in ("dut", "model", "circuit"):
        for name in getattr(study, section):
            if not re.fullmatch(r"\w[\w .+-]{0,99}", name) or name.lower().endswith((".", " ", ".budget")):
                raise InputError(f"{section}.'{name}': this names files, so expected letters, digits, '_' and '-'")
            if _WINDOWS_DEVICES.fullmatch(name):
                raise InputError(f"{section}.{name}: this names files, and Windows reserves it")
            if name.casefold() in taken:  # some file systems ignore case
                raise InputError(f"{section}.{name}: this name {taken[name.casefold()]}")
            taken[name.casefold()] = f"is also that of {section}.{name}"
    for name, model in study.model.items():
        if model.data not in study.dut:
            raise InputError(f"model.{name}.data: no dut is named '{model.data}'; {suggestion(model.data, study.dut)}")
    for name, circuit in study.circuit.items():
        for one in circuit.chain:
            if one not in study.model:
                raise InputError(f"circuit.{name}.chain: no model is named '{one}'; {suggestion(one, study.model)}")
    switch = study.calibration and study.calibration.switch_terms
    if switch and (bool(switch.forward), bool(switch.reverse)) != (not switch.both,) * 2:
        raise InputError("calibration.switch_terms: expected one two-port file, or both `forward` and `reverse`")
