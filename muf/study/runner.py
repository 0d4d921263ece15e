"""Running a study file, and writing its results."""

import os
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._version import __version__
from ..circuit.specifications import Conformity
from ..engine import adaptive
from ..engine.arrays import digest
from ..engine.errors import InputError, MufWarning, located, warn
from ..engine.quantity import compute
from ..engine.result import Result
from ..engine.settings import settings
from ..io import atomic, limits, result_csv, saved, td_equations, text, touchstone
from ..io.formats import read_any
from ..models.td_model import TimeDomainModel
from ..report.contents import Run
from ..rf.sparameters import SParameters
from . import methods, run_file, schema, scratch, stages
from .sources import Sources

Progress = Callable[[str, int, int], None]
_TAIL_SAMPLES = 5  # beyond each end of an interval; with fewer, the ends are mostly chance
_DISK_SHARE = 0.8  # of the free space, which adaptive sampling may fill


def run_study(
    path: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    samples: int | Literal["adaptive"] | None = None,
    seed: int | None = None,
    scheduler: Any = None,
    report: bool = True,
    progress: Progress | None = None,
) -> Run:
    """Run a study file, as `muf run` does, and return its results. Warnings are collected in the result.

    out: the folder for the result files; with none, nothing is written.
    samples, seed: override the study's. scheduler: as in `muf.settings`.
    progress: called with (what is being done, steps done, steps in all); the steps are 0 where unknown.
    """
    path, started = Path(path), datetime.now(UTC)
    tell = progress or (lambda *_: None)
    read: list[str] = []
    with text.recording() as opened:
        with collecting(read, "reading"):
            study, source = schema.read_study(path)
        overrides = {name: value for name, value in (("samples", samples), ("seed", seed)) if value is not None}
        chosen: dict[str, Any] = study.uncertainty.model_dump(exclude={"keep_samples", "max_samples"}) | overrides
        if isinstance(samples, int) and samples > limits.SAMPLES.most:
            raise InputError(f"samples is {samples}; the limit is {limits.SAMPLES.most:,}")
        if adapting := chosen["samples"] == "adaptive":
            limits_on_samples = {"max_samples": study.uncertainty.max_samples} | _saved_samples(study, path.parent)
            chosen["samples"] = adaptive.first_count(chosen["coverage"], min(limits_on_samples.values()))
        execution = {} if scheduler is None else {"scheduler": scheduler}
        folder = None if out is None else Path(out)
        if folder:
            check_outputs(folder, (), ())
            if not report and (folder / "report.html").exists():
                read.append(f"report: {folder / 'report.html'} is from an earlier run, and is left as it was")

        def key() -> str:
            return digest(__version__, np.__version__, repr(chosen), *opened.values())

        with settings(**chosen, **execution), scratch.resumable(folder, key) as record:
            while True:
                found, notes = read.copy(), list[str]()
                with settings(samples=chosen["samples"]):
                    with located(str(path)):
                        results = stages.build(study, Sources(path.parent), partial(_stage, found, tell), notes)
                    kept = list(results) if study.uncertainty.keep_samples is None else study.uncertainty.keep_samples
                    room = scratch.check_room(chosen["samples"], results, kept, folder, record)
                    if folder:
                        check_outputs(folder, _file_names(results, report), opened)
                    _sample(results, found, tell)
                    tables = tabulate(results, found, tell)
                if not adapting:
                    break
                with collecting(found, "uncertainty"):
                    allowed = limits_on_samples | {"the disk": int(_DISK_SHARE * room)}
                    following = _next_count(results, tables, chosen["samples"], allowed)
                if not following:
                    break
                chosen["samples"] = following
                del results
                if record:
                    record.discard()
            if record and (record.reused_steps or record.reused_samples):
                notes.append(
                    f"An interrupted run of the same inputs was resumed: {record.reused_steps} of its first-order "
                    f"steps and {record.reused_samples} of its samples were kept."
                )
            inputs = {_from(path.parent, file): sha256 for file, sha256 in opened.items()}
            run = Run(
                study.title or path.stem, results, tables, tuple(found), tuple(notes), inputs,
                chosen | {"adaptive": adapting}, source, __version__, started,
            )  # fmt: skip
            if folder:
                with settings(samples=chosen["samples"]):
                    _write(run, folder, report, kept, tell)
    return run


@contextmanager
def _stage(found: list[str], tell: Progress, key: str) -> Iterator[None]:
    tell(key, 0, 0)
    with collecting(found, key), settings(progress=partial(tell, key) if key.startswith("model.") else None):
        yield


def _sample(results: Mapping[str, Result], found: list[str], tell: Progress) -> None:
    """All results in one pass."""
    with _stage(found, tell, "uncertainty"), settings(progress=partial(tell, "Monte Carlo")) as chosen:
        if 0 < chosen.samples * (1 - chosen.coverage) / 2 < _TAIL_SAMPLES:
            warn(f"{chosen.samples} samples are too few for reliable {chosen.coverage * 100:g}% intervals")
        compute(field for result in results.values() for field in result._fields().values())


def _saved_samples(study: schema.Study, folder: Path) -> dict[str, int]:
    """A study can have no more samples than a saved calibration that it uses."""
    counts: list[int] = []
    section: Any = study.calibration
    while section:
        if isinstance(section, methods.Saved):
            with suppress(InputError), collecting([], ""):  # the study says it, with its place, when it reads the file
                held = read_any(Sources(folder).path(section.file))
                counts += [one.sample_count for one in held._fields().values()] if isinstance(held, Result) else []
        section = section.first_tier
    return {"the saved calibration": min(filter(None, counts))} if any(counts) else {}


def _next_count(
    results: Mapping[str, Result], tables: Mapping[str, pd.DataFrame], count: int, allowed: Mapping[str, int]
) -> int | None:
    excesses = {}
    for name, result in results.items():
        excess = adaptive.excess(result, tables[name])
        held = max((field.sample_count for field in result._fields().values()), default=0)
        if held >= count:
            excesses[name] = excess
        else:  # it rests on a file's few samples, and never has more
            adaptive.next_count({name: excess}, held, held, "its saved input")
    limit = min(allowed, key=allowed.__getitem__)
    return adaptive.next_count(excesses, count, allowed[limit], limit)


def tabulate(results: Mapping[str, Result], found: list[str], tell: Progress) -> dict[str, pd.DataFrame]:
    """A run's tables, which `muf report` makes again from the saved results. Warnings are added to `found`."""
    tables = {}
    for name, result in results.items():
        tell(f"statistics of {name}", 0, 0)
        with collecting(found, name):
            tables[name] = result.table(details=True)
    return tables


@contextmanager
def collecting(found: list[str], key: str) -> Iterator[None]:
    with warnings.catch_warnings():
        show = warnings.showwarning

        def record(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
            if not issubclass(category, MufWarning):
                show(message, category, *place, **more)
            elif f"{key}: {message}" not in found:
                found.append(f"{key}: {message}")

        warnings.simplefilter("always", MufWarning)
        warnings.showwarning = record
        yield


def _from(folder: Path, file: Path) -> str:
    try:
        return Path(os.path.relpath(file, folder)).as_posix()
    except ValueError:  # on another drive
        return str(file)


def _file_names(results: Mapping[str, Result], report: bool) -> Iterator[str]:
    for name, result in results.items():
        yield from (f"{name}.nc", f"{name}.csv", f"{name}.budget.csv")
        if isinstance(result, SParameters):
            yield f"{name}.s{result.ports}p"
        if isinstance(result, Conformity) and result.worst.sample_count:
            yield f"{name}.samples.csv"
        if isinstance(result, TimeDomainModel):
            yield f"{name}.equations.txt"
    yield run_file.NAME
    if report:
        yield "report.html"


def check_outputs(out: Path, names: Iterable[str], inputs: Iterable[Path]) -> None:
    """Before the long part of the work, so that it is not lost."""
    nearest = next(folder for folder in (out, *out.absolute().parents) if os.path.lexists(folder))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"cannot write the results to {out}: {nearest} is not a writable folder; choose another --out")
    for target in (out / name for name in names):
        if target.is_dir():
            raise InputError(f"the result {target} would replace a folder; choose another --out")
        if target.exists() and any(target.samefile(file) for file in inputs):
            raise InputError(f"the result {target} would overwrite an input of the study; choose another --out")


def _write(run: Run, out: Path, report: bool, kept: Collection[str], tell: Progress) -> None:
    with atomic.staged(out) as new:
        for name, result in run.results.items():
            tell(f"writing {name}", 0, 0)
            saved.write(result, new / f"{name}.nc", samples=name in kept)
            result_csv.write_values(run.tables[name], new / f"{name}.csv")
            result_csv.write_budget(run.tables[name], new / f"{name}.budget.csv")
            if isinstance(result, Conformity) and result.worst.sample_count:
                result_csv.write_table(result.samples(), new / f"{name}.samples.csv")
            if isinstance(result, SParameters):
                # Readers act on comments that start with such words as "Gamma", so none starts with the user's.
                comments = [f"By muf {run.version}: {name}, of {run.title}", f"Uncertainties are in {name}.csv"]
                atomic.write_text(new / f"{name}.s{result.ports}p", touchstone.touchstone_text(result, comments))
            if isinstance(result, TimeDomainModel):
                atomic.write_text(new / f"{name}.equations.txt", td_equations.equations_text(result))
        atomic.write_text(new / run_file.NAME, run_file.text_of(run))
        if report:
            from ..report.html import render

            tell("report", 0, 0)
            atomic.write_text(new / "report.html", render(run))
