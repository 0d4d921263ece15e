"""`muf check`: all that can be found wrong with a study and its files, without solving or fitting anything."""

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from ..calibration.kit import Kit
from ..calibration.standards import warn_of_gain
from ..engine import InputError, collecting, settings, suggestion
from ..io.convert import load
from ..io.laboratory import kit_file, tables
from ..io.laboratory.definitions import read_definition
from ..io.parsing import text
from ..rf import grids
from ..rf.sparameters import SParameters
from ..rf.waves import Waves
from . import schema
from .schema import NAMED_SECTIONS, Study
from .sections import calibration
from .sections.circuits import circuit_of
from .sections.models import FileSection, build_model
from .sources import Sources

# Keys are matched with "/" between their parts, since a user's name may hold a dot.
_CALIBRATION = r"calibration(/first_tier)*"
_MEASURED = re.compile(
    rf".*/measured|{_CALIBRATION}/(?!fixtures/)(.*/port[12]|switch_terms(/forward|/reverse)?|network|isolation|thru|line|match|"
    r"(lines|standards|(power|phase)/path)/[^/]+)"
)
_STANDARDS = re.compile(r"calibration\.(lines|reflects|standards|thru|reflect|match)(\..*)?")
_READERS: dict[str, Callable[[Path], object]] = {
    rf"{_CALIBRATION}/power/readings": tables.read_power_readings,
    rf"{_CALIBRATION}/phase/reference": tables.read_comb,
    rf"{_CALIBRATION}/.*/definition": read_definition,
    rf"{_CALIBRATION}/(file|first_tier)": load,
    r"circuit/[^/]+/(loads|sources)": tables.read_loads,
}
_OF_KIT = re.compile(rf"({_CALIBRATION})/(.*/standard|(power|phase)/adapter|fixtures/port[12])")
_RESULT_OR_FILE = re.compile(
    r"derived/[^/]+/(data|left|right)|verify/[^/]+/(data|certificate)|circuit/[^/]+/parts/[^/]+/data"
)


@dataclass
class Findings:
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    files: int = 0

    @contextmanager
    def at(self, key: str, named: bool = False) -> Iterator[None]:
        """Note what goes wrong, and go on. If errors are already `named`, the key is not put in front of them."""
        try:
            with collecting(self.warnings, key):
                yield
        except InputError as error:
            if (message := str(error) if named else f"{key}: {error}") not in self.problems:
                self.problems.append(message)


def check_study(path: Path) -> Findings:
    found = Findings()
    with text.recording() as opened, settings(samples=0):
        with collecting(found.warnings, "reading"), text.parsing(path) as source:
            given = schema.parse_study(source)
        found.problems += schema.validated(given)[1]
        study = _sound_sections(given)
        found.problems += schema.name_problems(study)
        sources, texts = Sources(path.parent), list(_texts(given))
        measured = _measurements(study, texts, sources, found)
        _check_other_files(study, texts, sources, found)
        _check_frequencies(measured, found)
        _check_models(study, measured, sources, found)
    found.files = len(opened)
    return found


def _sound_sections(given: Mapping[str, Any]) -> Study:
    """The study with None for each faulty section, so that the others can still be checked."""

    def sound(key: str, table: Any) -> Any:
        return getattr(schema.validated({key: table})[0], key, None)

    sections: dict[str, Any] = {}
    for key, table in given.items():
        if key in NAMED_SECTIONS and isinstance(table, dict):
            sections[key] = {name: (sound(key, {name: one}) or {}).get(name) for name, one in table.items()}
        elif key == "calibration" or (key in Study.model_fields and sound(key, table)):
            sections[key] = sound(key, table)
    return Study.model_construct(**sections)


def _texts(given: Any, place: str = "") -> Iterator[tuple[str, list[str]]]:
    """Each key that holds text or a list of it."""
    if isinstance(given, dict):
        for key, value in given.items():
            yield from _texts(value, f"{place}/{key}" if place else key)
    elif words := [one for one in (given if isinstance(given, list) else [given]) if isinstance(one, str)]:
        yield place, words


def _measurements(
    study: Study, texts: list[tuple[str, list[str]]], sources: Sources, found: Findings
) -> dict[str, Any]:
    """Those that can be read, by key. In a faulty section, they are found by their keys' names."""
    declared: dict[str, tuple[list[str], float | None]] = {}
    whole = False
    with suppress(InputError):  # which `name_problems` has told
        for key, files, noise in calibration.files(study.calibration) if study.calibration else ():
            declared[key] = files, noise
        whole = study.calibration is not None
    with found.at("bench", named=True):
        declared |= {key: (files, noise) for key, files, noise in (study.bench.files() if study.bench else ())}
    declared |= {f"dut.{name}": (dut.measured, dut.noise) for name, dut in study.dut.items() if dut}
    for place, files in texts:
        key = place.removesuffix("/measured").replace("/", ".")
        if _MEASURED.fullmatch(place) and files != ["removed"] and not (whole and place.startswith("calibration/")):
            declared.setdefault(key, (files, None))
    measured = {}
    for key, (files, noise) in declared.items():
        before = len(found.problems)
        for file in files if len(files) > 1 else ():  # a list may have several faulty files
            with found.at(key, named=True):
                sources.declare(key, [file])
        if len(found.problems) == before:
            with found.at(key, named=True):
                sources.declare(key, files, noise)
                measured[key] = sources.any_kind(key, key)
    return measured


def _check_other_files(study: Study, texts: list[tuple[str, list[str]]], sources: Sources, found: Findings) -> None:
    kits: dict[str, Kit | None] = {}
    for place, (name, *_) in texts:
        if re.fullmatch(rf"{_CALIBRATION}/kit", place):
            section = place.removesuffix("/kit")
            kits[section] = None
            with found.at(place.replace("/", ".")):
                kits[section] = kit_file.read_kit(kit_file.find_kit(name, sources.folder))
    for place, name in ((place, name) for place, names in texts for name in names):
        with found.at(place.replace("/", ".")):
            if read := next((one for keys, one in _READERS.items() if re.fullmatch(keys, place)), None):
                held = read(sources.path(name))
                if place.endswith("/definition") and isinstance(held, SParameters):
                    warn_of_gain(held)
            elif match := _OF_KIT.fullmatch(place):
                _check_of_kit(name, place.endswith("/standard"), match[1], kits, sources)
            elif _RESULT_OR_FILE.fullmatch(place):
                _check_result_or_file(name, study, sources)
            elif re.fullmatch(r"model/[^/]+/validate_on", place) and name not in study.dut:
                _check_result_or_file(name, study, None)


def _check_of_kit(name: str, standard: bool, section: str, kits: Mapping[str, Kit | None], sources: Sources) -> None:
    """A kit's standard; or, unless it must be a `standard`, a file."""
    kit = kits.get(section)
    if (kit is None and section in kits) or (kit and name in kit.standards):  # a faulty kit has its own message
        return
    if not standard:
        read_definition(sources.path(name))
    elif kit:
        raise InputError(f"the kit has no standard '{name}'; {suggestion(name, kit.standards)}")
    else:
        raise InputError(f"'{name}' would be a standard of a kit, but the calibration names no `kit`")


def _check_result_or_file(name: str, study: Study, sources: Sources | None) -> None:
    results = [*study.dut, *study.derived]
    if name in results or circuit_of(name, study.circuit, study.dut):
        return
    if not (sources and PurePath(name).suffix):
        raise InputError(f"no dut or derived result is named '{name}'; {suggestion(name, results)}")
    read_definition(sources.path(name))


def _check_frequencies(measured: Mapping[str, Any], found: Findings) -> None:
    standards = {
        key: one for key, one in measured.items() if _STANDARDS.fullmatch(key) and isinstance(one, SParameters)
    }
    if not standards:
        return
    lengths = [len(one.freq_hz) for one in standards.values()]
    usual = max(standards.values(), key=lambda one: lengths.count(len(one.freq_hz)))
    for key, one in measured.items():
        with found.at(key):
            if key in standards:
                grids.check_same(usual.freq_hz, one.freq_hz, usual.source, one.source)
            elif key.startswith("dut."):
                wanted = np.outer(one.freq_hz, one.harmonics).ravel() if isinstance(one, Waves) else one.freq_hz
                grids.locate(wanted, usual.freq_hz, one.source, "the calibration")
            elif key.startswith("calibration.switch_terms") and isinstance(one, SParameters):
                grids.locate(usual.freq_hz, one.freq_hz, usual.source, one.source)


def _check_models(study: Study, measured: Mapping[str, Any], sources: Sources, found: Findings) -> None:
    for name, model in study.model.items():
        if isinstance(model, FileSection):
            with found.at(f"model.{name}"):
                build_model(name, model.model_copy(update={"validate_on": None}), {}, sources)
        data = measured.get(f"dut.{getattr(model, 'data', None)}")
        if isinstance(data, SParameters):
            found.problems.append(f"model.{name}.data: {data.source} holds S-parameters; expected a wave table")
        for key in ("group_by", "bias_by") if isinstance(data, Waves) else ():
            known = [*data.labels, "freq_hz"]  # type: ignore[union-attr]
            for label in getattr(model, key, None) or ():
                if label not in known:
                    found.problems.append(f"model.{name}.{key}: no label '{label}'; {suggestion(label, known)}")
