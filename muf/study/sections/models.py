"""The [model.NAME] sections of a study: one class for each kind."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field, PlainValidator

from ...engine import InputError, fields_of, located, suggestion, warn, without_warnings
from ...io.formats import is_saved
from ...io.parsing.options import Options
from ...models.tabulated.families.cardiff import fit_cardiff
from ...models.tabulated.families.hot_s import fit_hot_s
from ...models.tabulated.families.load_dependent import fit_load_dependent_x
from ...models.tabulated.families.pade import fit_pade
from ...models.tabulated.families.qphd import fit_qphd
from ...models.tabulated.families.xparameters import fit_x_parameters
from ...models.tabulated.model import Tabulated
from ...models.validation import Validation, hold_out, validate
from ...rf.waves import Waves
from ..fields import Names, Section, exact_ohms
from ..sources import Sources
from .three_port import ThreePortSection
from .time_domain_models import TdMtdSection, TdPhdSection


def _ohms_or_optimum(given: Any) -> complex | str:
    return given if given == "optimum" else exact_ohms(given)


class Validated(Section):
    """The keys by which any kind of model is tested on states that it was not fitted to."""

    hold_out: Annotated[float, Field(gt=0, lt=1)] | None = None
    validate_on: str | None = None


class _Tabulated(Validated):
    """The keys that a subclass adds are the keywords of its `fitter`."""

    fitter: ClassVar[Callable[..., Any]]

    data: str
    group_by: Names | None = None
    bias_by: Names | None = None
    at: dict[str, float | str] | None = None

    def fit(self, name: str, waves: Waves) -> Any:
        own = {"kind", "data", "at", *Validated.model_fields}
        options = {key: value for key, value in self if key not in own and value is not None}
        return type(self).fitter(waves, name=name, **options)


class XParameterSection(_Tabulated):
    fitter = fit_x_parameters
    kind: Literal["x-parameters"]
    inputs: list[str] | None = None


class HotSSection(_Tabulated):
    fitter = fit_hot_s
    kind: Literal["hot-s"]
    form: Literal["classic", "extended", "quadratic"] | None = None


class LoadDependentSection(_Tabulated):
    fitter = fit_load_dependent_x
    kind: Literal["load-dependent-x"]
    inputs: list[str] | None = None
    loads: int | None = None


class QphdSection(_Tabulated):
    fitter = fit_qphd
    kind: Literal["qphd"]
    form: Literal["chart", "circle"] | None = None
    inputs: Names | None = None
    circle_by: str | None = None


class PadeSection(_Tabulated):
    fitter = fit_pade
    kind: Literal["pade"]
    order: int | None = None
    inputs: Names | None = None


class CardiffSection(_Tabulated):
    fitter = fit_cardiff
    kind: Literal["cardiff"]
    order: int | None = None
    inputs: Names | None = None
    cross_products: bool | None = None
    method: Literal["least-squares", "fourier"] | None = None
    impedance: Annotated[complex | str, PlainValidator(_ohms_or_optimum)] | None = None
    data_impedance: Annotated[complex, PlainValidator(exact_ohms)] | None = None


class ValidatedThreePortSection(ThreePortSection, Validated):
    pass


class ValidatedTdPhdSection(TdPhdSection, Validated):
    pass


class ValidatedTdMtdSection(TdMtdSection, Validated):
    pass


class FileSection(Section):
    """A model that was fitted elsewhere. A `file` implies its kind."""

    kind: Literal["file"] = "file"
    file: str
    at: dict[str, float | str] | None = None
    draw: bool = False
    validate_on: str | None = None


def _implied_kind(given: Any) -> Any:
    return {"kind": "file"} | given if isinstance(given, dict) and "file" in given else given


ModelSection = Annotated[
    XParameterSection
    | HotSSection
    | LoadDependentSection
    | QphdSection
    | PadeSection
    | CardiffSection
    | ValidatedThreePortSection
    | ValidatedTdPhdSection
    | ValidatedTdMtdSection
    | FileSection,
    Field(discriminator="kind"),
    BeforeValidator(_implied_kind),
]


def _from_file(name: str, section: FileSection, sources: Sources) -> Any:
    """The variables of an .xnp file choose its blocks. A saved model is narrowed by its own labels."""
    path, at = sources.path(section.file), section.at or {}
    own = is_saved(path)
    model = sources.held(path, Options(at={} if own else at, draw=section.draw), name)
    if not hasattr(model, "device"):
        raise InputError(f"{path} holds {type(model).__name__}; expected a model, as in an .xnp or .nc file")
    if not any(one.mechanisms for one in fields_of(model).values()):
        warn(f"{path} holds no uncertainty, so this model counts as exact")
    if own and at:
        if not isinstance(model, Tabulated):
            raise InputError(f"at: the model in {path} has no biases to choose from")
        with located("at"):
            model = model.at(**at)
    return replace(model, name=name)


def build_model(name: str, section: ModelSection, results: Mapping[str, Any], sources: Sources | None = None) -> Any:
    """The model fitted to all its data. Where the section asks for a validation, that becomes its `validation`."""
    if isinstance(section, FileSection):
        model = _from_file(name, section, sources or Sources(Path()))
        with located("validate_on"):
            return _with_validation(model, _on_other_data(model, section, results)) if section.validate_on else model
    if section.hold_out and section.validate_on:
        raise InputError("hold_out and validate_on are two ways to test a model; set one of them")
    waves = results[section.data]
    model = whole = section.fit(name, waves)
    if chosen := getattr(section, "at", None):
        with located("at"):
            model = model.at(**chosen)
    if section.validate_on:
        with located("validate_on"):
            return _with_validation(model, _on_other_data(whole, section, results))
    if section.hold_out:
        with located(f"hold_out = {section.hold_out}"):
            return _with_validation(model, _on_held_out_states(name, section, waves, section.hold_out))
    return model


def _on_other_data(model: Any, section: ModelSection, results: Mapping[str, Any]) -> Validation:
    other, known = str(section.validate_on), [key for key, one in results.items() if isinstance(one, Waves)]
    if other not in known:
        raise InputError(f"no dut with waves is named '{other}'; {suggestion(other, known)}")
    seen = other == getattr(section, "data", None)
    method = f"the states of {other}" + ", which it was fitted to" * seen
    return replace(validate(model, results[other]), method=method, held_out=not seen)


def _on_held_out_states(name: str, section: Any, waves: Waves, share: float) -> Validation:
    kept, held = hold_out(waves, share)
    with without_warnings():
        # The whole fit has given its warnings, and held-out states at the edge lie just outside the others' region.
        found = validate(section.fit(name, kept), held)
    return replace(found, method=f"{share:.0%} of the states, held out of a second fit")


def _with_validation(model: Any, validation: Validation) -> Any:
    fields = {"validation": validation, "held_out_nmse_db": validation.nmse_db if validation.held_out else None}
    found = replace(model, **{key: value for key, value in fields.items() if value and hasattr(model, key)})
    vars(found)["validation"] = validation  # a family with no such field still gets its row in the report
    return found
