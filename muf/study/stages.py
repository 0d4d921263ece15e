"""From a checked study to its results."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from ..calibration.absolute import calibrate_phase, calibrate_power
from ..calibration.correction import Calibration
from ..calibration.trl import Line, Reflect, SwitchTerms, multiline_trl
from ..circuit.simulation import simulate_chain
from ..engine.errors import InputError, located, warn
from ..engine.result import Result
from ..io import tables
from ..models.xparameters import fit_x_parameters
from ..rf.sparameters import SParameters
from ..rf.waves import Waves
from . import schema
from .sources import Sources

Stage = Callable[[str], AbstractContextManager[None]]


def build(study: schema.Study, sources: Sources, stage: Stage, notes: list[str]) -> dict[str, Result]:
    """Each result with its first-order uncertainty; samples are computed later, in one pass.

    `stage(key)` is entered around the work of each study key. Assumptions are added to `notes`.
    """
    with stage("reading"):
        for key, files, noise in _measurements(study):
            sources.declare(key, files, noise)
        loads = {}
        for name, circuit in study.circuit.items():
            with located(f"circuit.{name}.loads"):
                loads[name] = tables.read_loads(sources.path(circuit.loads)) if circuit.loads else None
    results: dict[str, Any] = {}
    calibration = None
    if study.calibration:
        with stage("calibration"):
            calibration = results["calibration"] = _calibrate(study.calibration, sources, notes)
    else:
        notes.append("There is no calibration: the data count as corrected.")
    for name, dut in study.dut.items():
        with stage(f"dut.{name}"):
            raw = sources.any_kind(f"dut.{name}", name)
            with located(f"dut.{name}"):
                if dut.port and not calibration:
                    raise InputError("`port` says which port's correction applies, but there is no calibration")
                results[name] = calibration.correct(raw, dut.port) if calibration else raw
            if not any(field.mechanisms for field in raw._fields().values()):
                notes.append(f"No noise or repeats are given for {name}: its own readings count as exact.")
    for name, model in study.model.items():
        with stage(f"model.{name}"), located(f"model.{name}"):
            results[name] = fit_x_parameters(
                results[model.data], group_by=model.group_by, inputs=model.inputs, name=name
            )
    for name, circuit in study.circuit.items():
        with stage(f"circuit.{name}"), located(f"circuit.{name}"):
            chain = [results[one] for one in circuit.chain]
            results[name] = simulate_chain(chain, circuit.drive_dbm, loads=loads[name], freq_hz=circuit.freq_hz)
    return results


def _measurements(study: schema.Study) -> Iterator[tuple[str, list[str], float | None]]:
    if section := study.calibration:
        for kind in ("lines", "reflects"):
            for name, standard in getattr(section, kind).items():
                yield f"calibration.{kind}.{name}", standard.measured, section.noise
        for direction, files in section.switch_terms or ():
            if files:
                yield _switch_key(direction), files, None
        for name, step in (("power", section.power), ("phase", section.phase)):
            if step:
                yield f"calibration.{name}", step.measured, section.noise if step.noise is None else step.noise
    for name, dut in study.dut.items():
        yield f"dut.{name}", dut.measured, dut.noise


def _switch_key(direction: str) -> str:
    return "calibration.switch_terms" + ("" if direction == "both" else f".{direction}")


def _calibrate(section: schema.MultilineTrl, sources: Sources, notes: list[str]) -> Calibration:
    calibration = _multiline_trl(section, sources, notes)
    if power := section.power:
        key = "calibration.power"
        measured = sources.waves(key, "power step")
        _check_noise(key, measured, power.noise, section.noise)
        with located(key):
            readings = tables.read_power_readings(sources.path(power.readings))
            factor = power.factor.quantity("meter factor", "power calibration", f"{key}.factor", sources.content(key))
            calibration = calibrate_power(calibration, measured, readings, reading_is=power.reading_is, factor=factor)
        if not power.factor.u:
            notes.append("The power meter's factor has no uncertainty: its readings count as exact.")
    if phase := section.phase:
        key = "calibration.phase"
        measured = sources.waves(key, "phase step", align=False)
        _check_noise(key, measured, phase.noise, section.noise)
        with located(key):
            calibration = calibrate_phase(calibration, measured, tables.read_comb(sources.path(phase.reference)))
    return calibration


def _check_noise(key: str, measured: Waves, own: float | None, inherited: float | None) -> None:
    """The calibration's noise is chosen for ratios near 1, and raw waves may be on quite another scale."""
    sizes = np.maximum(*(np.abs(wave.nominal.values) for wave in (measured.a, measured.b)))
    size = np.median(sizes.max(axis=(1, 2)))
    if own is None and inherited and inherited > 0.1 * size:
        warn(
            f"the calibration's noise, {inherited:g}, also covers {measured.source}, whose waves are only about "
            f"{size:.2g}; if theirs is smaller, set {key}.noise"
        )


def _multiline_trl(section: schema.MultilineTrl, sources: Sources, notes: list[str]) -> Calibration:
    lines, reflects = [], []
    for name, line in section.lines.items():
        key = f"calibration.lines.{name}"
        length = line.length.quantity(f"{name} length", "line dimensions", f"{key}.length", sources.content(key))
        lines.append(Line(sources.network(key, name), length))
    estimates = {"ereff": section.ereff}
    for name, reflect in section.reflects.items():
        measured = sources.network(f"calibration.reflects.{name}", name)
        reflects.append(Reflect(measured, reflect.estimate.value, reflect.offset.value))
        estimates |= {f"reflects.{name}.estimate": reflect.estimate, f"reflects.{name}.offset": reflect.offset}
    for key, estimate in estimates.items():
        if estimate.u:
            warn(f"{key} only chooses between solutions, so its uncertainty has no effect")
    switch: SwitchTerms | None = None
    if section.switch_terms:
        given = [direction for direction, files in section.switch_terms if files]
        found: list[SParameters] = [sources.network(_switch_key(one), f"switch terms ({one})") for one in given]
        switch = found[0] if len(found) == 1 else (found[0], found[1])
    elif not all(line.measured.switch_free for line in lines):
        notes.append("No switch terms are given: the analyser is taken to have removed them.")
    thru = sources.content(f"calibration.lines.{next(iter(section.lines))}") if lines else ""
    names = ["plane shift"] if len(section.shift) == 1 else ["plane shift at port 1", "plane shift at port 2"]
    shifts = [
        value.quantity(name, "reference plane", f"calibration.shift.{place}", thru)
        for place, (name, value) in enumerate(zip(names, section.shift, strict=True))
    ]
    with located("calibration"):
        return multiline_trl(
            lines,
            reflects,
            ereff=section.ereff.value if section.ereff.value.imag else section.ereff.value.real,
            switch_terms=switch,
            plane=section.plane,
            shift=shifts if len(shifts) == 2 else shifts[0],
            cutoff_hz=section.cutoff,
        )
