"""The study file's schema."""

import re
import types
import typing
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, Field, ValidationError

from ..engine.errors import InputError, located, suggestion
from ..io.text import read_text
from ..io.toml import parse_toml
from .calibration import BenchSection, CalibrationSection
from .calibration import files as calibration_files
from .circuits import YIELD, CircuitSection, DcSection
from .derived import DerivedSection, VerifySection
from .fields import Names, Noise, Section
from .load_pull import LoadPullSection
from .models import ModelSection

RESERVED_NAMES = ("calibration", "report")
NAMED_SECTIONS = ("dut", "derived", "verify", "model", "circuit", "load_pull")
_WINDOWS_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)
_TAGS = ("method", "kind")


def _whole(given: Any) -> Any:
    """TOML reads 1e5 as a float."""
    return int(given) if isinstance(given, float) and given.is_integer() else given


class Uncertainty(Section):
    samples: Annotated[int, BeforeValidator(_whole)] = Field(default=1000, ge=0)
    seed: int = Field(default=0, ge=0)
    coverage: float = Field(default=0.95, gt=0, lt=1)
    sensitivity: Literal["first-order", "full-step"] = "first-order"
    type_a_draws: Literal["normal", "t"] = "normal"
    keep_samples: list[str] | None = None


class Dut(Section):
    measured: Names
    noise: Noise | None = None
    port: Literal[1, 2] | None = None
    relative: bool = False
    hours: Noise = 1.0
    dc: DcSection | None = None


class Study(Section):
    title: str = ""
    uncertainty: Uncertainty = Uncertainty()
    calibration: CalibrationSection | None = None
    bench: BenchSection | None = None
    dut: dict[str, Dut] = {}
    derived: dict[str, DerivedSection] = {}
    verify: dict[str, VerifySection] = {}
    model: dict[str, ModelSection] = {}
    circuit: dict[str, CircuitSection] = {}
    load_pull: dict[str, LoadPullSection] = {}


def read_study(path: Path) -> tuple[Study, str]:
    """The checked study, and its text."""
    text = read_text(path, has_names=True)
    with located(str(path)):
        try:
            study = Study.model_validate(parse_toml(text))
        except ValidationError as error:
            raise InputError(_explain(min(error.errors(), key=_urgency))) from None
        _check_names(study)
    return study, text


def _urgency(problem: Any) -> int:
    """A wrong method or kind explains unknown keys, and a misspelt key explains a missing one."""
    if problem["type"] == "union_tag_invalid" or (problem["type"] == "literal_error" and problem["loc"][-1] in _TAGS):
        return 0
    return 1 if problem["type"] == "extra_forbidden" else 2


def _choices(kind: Any) -> list[Any]:
    """The types that an annotation allows."""
    if typing.get_origin(kind) is Annotated:
        return _choices(typing.get_args(kind)[0])
    if typing.get_origin(kind) in (typing.Union, types.UnionType):
        return [one for member in typing.get_args(kind) for one in _choices(member)]
    return [] if kind is type(None) else [kind]


def _tags(section: Any) -> tuple[str, ...]:
    fields = section.model_fields if isinstance(section, type) and issubclass(section, BaseModel) else {}
    kinds = [kind for tag in _TAGS if tag in fields for kind in _choices(fields[tag].annotation)]
    return tuple(one for kind in kinds for one in typing.get_args(kind))


def _follow(place: tuple[Any, ...]) -> tuple[list[str], list[Any]]:
    """The keys along a place that pydantic reports, without the tags of unions; and the types allowed there."""
    keys: list[str] = []
    kinds: list[Any] = [Study]
    for step in place:
        tagged = [kind for kind in kinds if step in _tags(kind)] if len(kinds) > 1 else []
        fields = getattr(kinds[0], "model_fields", {}) if kinds else {}
        if tagged:
            kinds = tagged
            continue
        if isinstance(step, str) and not (step == "both" and step in fields) and (len(kinds) == 1 or fields):
            keys.append(step)
        if kinds and typing.get_origin(kinds[0]) in (dict, list):
            kinds = _choices(typing.get_args(kinds[0])[-1])
        else:
            kinds = _choices(fields[step].annotation) if step in fields else []
    return keys, kinds


def _explain(problem: Any) -> str:
    place, kind, found = problem["loc"], problem["type"], problem["input"]
    keys, kinds = _follow(place)
    key = ".".join(keys)
    if kind == "extra_forbidden":
        known = [name for name in _follow(place[:-1])[1][0].model_fields if name != "both"]
        return f"unknown key '{key}'; {suggestion(place[-1], known)}"
    if kind.startswith("union_tag"):
        tag, tags = problem["ctx"]["discriminator"].strip("'"), [one for section in kinds for one in _tags(section)]
        if kind == "union_tag_invalid":
            return f"{key}.{tag} is {found[tag]!r}; {suggestion(str(found[tag]), tags)}"
        misspelt = (
            [name for name in found if suggestion(name, [tag]).startswith("did")] if isinstance(found, dict) else []
        )
        if misspelt:
            return f"unknown key '{key}.{misspelt[0]}'; did you mean '{tag}'?"
        return f"the key '{key}.{tag}' is missing; expected one of: {', '.join(tags)}"
    if kind == "missing":
        return f"the key '{key}' is missing"
    if kind == "value_error":
        return f"{key}: {problem['ctx']['error']}"
    if kind in ("model_type", "dict_type", "model_attributes_type"):
        return f"{key} is {found!r}; expected a table"
    expected = re.sub(r"^\w+ should (be|have)( a valid)?| after validation.*", "", problem["msg"]).strip()
    return f"{key} is {found!r}; expected {expected}"


def _check_names(study: Study) -> None:
    if not (study.calibration or study.dut or study.circuit):
        raise InputError("there is nothing to do; expected a [calibration] or a [dut.NAME]")
    if study.uncertainty.samples == 1:
        raise InputError("uncertainty.samples is 1, which has no spread; expected 0 (first order only), or 2 or more")
    taken = dict.fromkeys(RESERVED_NAMES, "is reserved")
    for section in NAMED_SECTIONS:
        for name in getattr(study, section):
            if not re.fullmatch(r"\w[\w .+-]{0,99}", name) or name.lower().endswith((".", " ", ".budget")):
                raise InputError(f"{section}.'{name}': this names files, so expected letters, digits, '_' and '-'")
            if _WINDOWS_DEVICES.fullmatch(name):
                raise InputError(f"{section}.{name}: this names files, and Windows reserves it")
            if name.casefold() in taken:  # some file systems ignore case
                raise InputError(f"{section}.{name}: this name {taken[name.casefold()]}")
            taken[name.casefold()] = f"is also that of {section}.{name}"
    results = [
        *["calibration"] * bool(study.calibration),
        *(one for key in NAMED_SECTIONS for one in getattr(study, key)),
    ]
    for name in study.uncertainty.keep_samples or ():
        if name not in results:
            raise InputError(f"uncertainty.keep_samples: no result is named '{name}'; {suggestion(name, results)}")
    for name, model in study.model.items():
        if model.data not in study.dut:
            raise InputError(f"model.{name}.data: no dut is named '{model.data}'; {suggestion(model.data, study.dut)}")
    for name, circuit in study.circuit.items():
        circuit.check(name, study.model)
        for file in (name + YIELD, f"{name}{YIELD}.samples") if circuit.specs else ():
            if file.casefold() in taken:
                raise InputError(f"circuit.{name}.specs: they give '{file}', and this name {taken[file.casefold()]}")
    for name, pull in study.load_pull.items():
        pull.check(name, study.model, study.circuit)
    if study.calibration:
        list(calibration_files(study.calibration))  # which keys go together
    if study.bench and not study.calibration:
        raise InputError("bench: its errors reach the readings through the error boxes, so it needs a [calibration]")
