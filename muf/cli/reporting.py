"""`muf report`: the report again, from the results that a run saved."""

from collections.abc import Mapping
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from .._version import __version__
from ..engine import InputError, Result, current_settings, ensemble_of, fields_of, settings
from ..io.files import atomic
from ..io.netcdf import saved
from ..report.contents import Run
from ..report.html import render
from ..study import outputs, run_file, runner
from ..study.outputs import Progress


def write_report(folder: Path, target: Path, tell: Progress) -> Run:
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder; expected that of a run's results")
    if target.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{target}: expected a name that ends in .html")
    outputs.check(target.parent, [target.name], ())
    files = {path.stem: path for path in sorted(folder.glob("*.nc"))}
    found: list[str] = []
    if (folder / run_file.NAME).exists():
        record = run_file.read(folder / run_file.NAME)
        results = _of_run(record, files, folder, found)
    else:
        results = _loose(files, folder, found)
        record = _record_of(results, folder)
    found = [*record.warnings, *found, *_without_samples(results, int(record.settings.get("samples") or 0))]
    chosen: dict[str, Any] = _defaults() | record.settings
    with settings(coverage=chosen["coverage"], digits=chosen["digits"]):
        tables = runner.tabulate(results, found, tell)
        notes = record.notes + [f"This report was made from the saved results by muf {__version__}."] * (
            record.version != __version__
        )
        run = Run(
            record.title, results, tables, tuple(found), tuple(notes), record.inputs, chosen, record.study,
            record.version, record.started,
        )  # fmt: skip
        tell("report", 0, 0)
        page = render(run)
    atomic.write_whole(target, page)
    return run


def _defaults() -> dict[str, Any]:
    return {
        key: getattr(current_settings(), key)
        for key in ("samples", "seed", "coverage", "digits", "sensitivity", "type_a_draws")
    }


def _of_run(record: run_file.Record, files: Mapping[str, Path], folder: Path, found: list[str]) -> dict[str, Result]:
    results = {}
    for name, fingerprint in record.results.items():
        if name not in files:
            raise InputError(f"{folder}: the result {name}.nc of this run is missing")
        results[name] = saved.load(files[name])
        if not isinstance(results[name], Result) or run_file.fingerprint(results[name]) != fingerprint:
            raise InputError(f"{files[name]} is not the result that this run saved; run the study again")
    if not results:
        raise InputError(f"{folder / run_file.NAME}: it names no results")
    if others := [path.name for name, path in files.items() if name not in results]:
        found.append(f"report: left out, as not from this run: {', '.join(others)}")
    return results


def _loose(files: Mapping[str, Path], folder: Path, found: list[str]) -> dict[str, Result]:
    """Results that were saved one by one."""
    loaded = {name: saved.load(files[name]) for name in sorted(files, key=lambda name: name != "calibration")}
    results = {name: one for name, one in loaded.items() if isinstance(one, Result)}
    if not results:
        raise InputError(f"{folder}: it holds no saved results; expected the .nc files of a run")
    found.append(f"report: there is no {run_file.NAME}, so the warnings, assumptions and inputs of the run are unknown")
    found += [
        f"report: {files[name].name} is left out, as it holds no result" for name in loaded if name not in results
    ]
    return results


def _record_of(results: Mapping[str, Result], folder: Path) -> run_file.Record:
    drawn = {ensemble_of(value) for one in results.values() for value in fields_of(one).values() if value.sample_count}
    if len(drawn) > 1:
        raise InputError(f"{folder}: its results differ in their samples or seed, so they are not from one run")
    used = asdict(next(iter(drawn))) if drawn else {}  # type: ignore[arg-type]
    chosen = {"samples": used.get("count", 0), "seed": used.get("seed", 0), "sensitivity": "not recorded"}
    chosen["type_a_draws"] = "t" if used.get("student") else "normal"
    return run_file.Record(
        title=folder.resolve().name, version=__version__, started=datetime.now(UTC), settings=chosen, results={},
        warnings=[], notes=[], inputs={}, study="",
    )  # fmt: skip


def _without_samples(results: Mapping[str, Result], samples: int) -> list[str]:
    return [
        f"{name}: it was saved without its samples, so its intervals here are first-order, and not from Monte Carlo"
        for name, result in results.items()
        if samples and any(one.mechanisms and not one.sample_count for one in fields_of(result).values())
    ]
