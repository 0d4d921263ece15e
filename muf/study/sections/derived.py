"""The study file's [derived.NAME] and [verify.NAME] tables, and their results."""

from collections.abc import Mapping
from functools import partial
from pathlib import PurePath
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from ...engine import InputError, Result, digest, located, suggestion
from ...io.laboratory.definitions import read_definition
from ...io.parsing.values import Value
from ...rf import figures, networks, time_domain, waveforms
from ...rf.from_loads import s_from_loads
from ...rf.sparameters import SParameters
from ...rf.verification import Verification, states_impedance, verify
from ...rf.waves import Waves
from ..fields import Dbm, Names, Noise, Ohms, Ratio, Section, Time, listed
from ..sources import Sources


class Plain(Section):
    kind: Literal["z", "y", "t", "losses", "stability", "terminations"]
    data: str


class GroupDelay(Section):
    kind: Literal["group-delay"]
    data: str
    parameters: Names | None = None
    aperture: int = 2


class TimeDomain(Section):
    kind: Literal["time-domain"]
    data: str
    parameters: Names | None = None
    start: Time | None = None
    stop: Time | None = None
    points: int | None = None
    window: str = "kaiser"
    mode: str | None = None
    dc: Annotated[list[Ratio], BeforeValidator(listed)] | None = None


class Gate(Section):
    kind: Literal["gate"]
    data: str
    start: Time
    stop: Time
    parameters: Names | None = None
    every: int = 1


class Waveforms(Section):
    kind: Literal["waveforms"]
    data: str
    states: Annotated[list[Any], BeforeValidator(listed)] | None = None
    points: int = 64
    impedance: Ohms | None = None


class FromLoads(Section):
    kind: Literal["s-parameters"]
    data: str
    max_drive_dbm: Dbm | None = None


class Cascade(Section):
    kind: Literal["cascade"]
    data: Names
    u: Noise = 0.0


class Deembed(Section):
    kind: Literal["deembed"]
    data: str
    left: str | None = None
    right: str | None = None
    u: Noise = 0.0


class Renormalise(Section):
    kind: Literal["renormalise"]
    data: str
    impedance: Ohms


DerivedSection = Annotated[
    Plain | GroupDelay | TimeDomain | Gate | Waveforms | FromLoads | Cascade | Deembed | Renormalise,
    Field(discriminator="kind"),
]


class VerifySection(Section):
    data: str
    certificate: str
    u: Noise = 0.0
    port: int | None = Field(default=None, ge=1)


# Each takes the data, and the section's other keys by name.
_OF_NETWORKS: dict[str, Any] = {
    **{kind: partial(figures.network_parameters, to=kind) for kind in ("z", "y", "t")},
    "losses": figures.losses,
    "stability": figures.stability,
    "group-delay": figures.group_delay,
    "time-domain": time_domain.time_domain,
    "gate": time_domain.gate,
    "renormalise": networks.renormalise,
}
_OF_WAVES: dict[str, Any] = {
    "waveforms": waveforms.waveforms,
    "terminations": waveforms.terminations,
    "s-parameters": s_from_loads,
}


def _earlier(key: str, name: str, kind: type, results: Mapping[str, Result]) -> Any:
    words = "S-parameters" if kind is SParameters else "waves"
    if name not in results:
        fitting = [one for one, result in results.items() if isinstance(result, kind)]
        raise InputError(
            f"{key}: no dut or earlier derived result with {words} is named '{name}'; {suggestion(name, fitting)}"
        )
    if not isinstance(results[name], kind):
        raise InputError(f"{key}: '{name}' holds no {words}")
    return results[name]


def _networks(
    wanted: list[tuple[str, str]], u: float, results: Mapping[str, Result], sources: Sources, notes: list[str]
) -> list[SParameters]:
    """For each (key, name), the result of that name, or else the file."""
    found = []
    for key, name in wanted:
        if name in results or not PurePath(name).suffix:
            found.append(_earlier(key, name, SParameters, results))
            continue
        with located(key):
            found.append(read_definition(sources.path(name), u=u))
        if (
            not found[-1].s.mechanisms
            and (note := f"No uncertainty is given for {name}: it counts as exact.") not in notes
        ):
            notes.append(note)
    if u and all(name in results for _, name in wanted):
        raise InputError("`u` is the uncertainty of a file's values, but no file is named; a result has its own")
    return found


def _dc(name: str, given: list[Value], data: SParameters) -> list[Any]:
    content = digest(data.s.nominal.values)
    return [
        value.quantity(
            f"{name} at DC" + f" ({place})" * (len(given) > 1), "value at DC", f"derived.{name}.dc.{place}", content
        )
        for place, value in enumerate(given, 1)
    ]


def build_derived(
    name: str, section: DerivedSection, results: Mapping[str, Result], sources: Sources, notes: list[str] | None = None
) -> Result:
    """`results` holds the calibration, the duts and the earlier derived results. Assumptions are added to `notes`."""
    notes = [] if notes is None else notes
    if isinstance(section, Cascade):
        return networks.cascade(*_networks([("data", one) for one in section.data], section.u, results, sources, notes))
    data = _earlier("data", section.data, Waves if section.kind in _OF_WAVES else SParameters, results)
    if isinstance(section, Deembed):
        sides = {side: one for side, one in (("left", section.left), ("right", section.right)) if one is not None}
        fixtures = _networks(list(sides.items()), section.u, results, sources, notes)
        return networks.deembed(data, **dict(zip(sides, fixtures, strict=True)))
    options = {key: value for key, value in section if key not in ("kind", "data")}
    if isinstance(section, TimeDomain) and section.dc is not None:
        options["dc"] = _dc(name, section.dc, data)
    return (_OF_NETWORKS | _OF_WAVES)[section.kind](data, **options)


def build_verify(
    name: str, section: VerifySection, results: Mapping[str, Result], sources: Sources, notes: list[str] | None = None
) -> Verification:
    """As `build_derived`. The coverage is that of the current settings."""
    notes = [] if notes is None else notes
    data = _earlier("data", section.data, SParameters, results)
    if data.ports == 1 and section.port not in (None, 1):
        raise InputError(f"port: '{section.data}' is a one-port already, wherever it was measured, so leave `port` out")
    (certificate,) = _networks([("certificate", section.certificate)], section.u, results, sources, notes)
    if not states_impedance(certificate):
        notes.append(f"The certificate of {name} states no reference impedance: it is taken as the measurement's.")
    return verify(data, certificate, port=section.port)
