"""Running a study file, and writing its results."""

import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from .._version import __version__
from ..engine.errors import InputError, MufWarning, located, warn
from ..engine.quantity import compute
from ..engine.result import Result
from ..engine.settings import settings
from ..io import atomic, result_csv, saved, text, touchstone
from ..report.contents import Run
from ..rf.sparameters import SParameters
from . import schema, stages
from .sources import Sources

Progress = Callable[[str, int, int], None]
_TAIL_SAMPLES = 5  # beyond each end of an interval; with fewer, the ends are mostly chance


def run_study(
    path: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    samples: int | None = None,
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
    found: list[str] = []
    notes: list[str] = []

    @contextmanager
    def stage(key: str) -> Iterator[None]:
        tell(key, 0, 0)
        with _collecting(found, key):
            yield

    with text.recording() as opened:
        with _collecting(found, "reading"):
            study, source = schema.read_study(path)
        overrides = {name: value for name, value in (("samples", samples), ("seed", seed)) if value is not None}
        chosen = study.uncertainty.model_dump() | overrides
        _check_scheduler(scheduler)
        execution = {} if scheduler is None else {"scheduler": scheduler}
        with settings(**chosen, **execution):
            with located(str(path)):
                results = stages.build(study, Sources(path.parent), stage, notes)
            _check_memory(chosen["samples"], results)
            if out is not None:
                _check_outputs(Path(out), _file_names(results, report), opened)
                if not report and Path(out, "report.html").exists():
                    found.append(f"report: {Path(out, 'report.html')} is from an earlier run, and is left as it was")
            with stage("uncertainty"), settings(progress=lambda done, total: tell("Monte Carlo", done, total)):
                if 0 < chosen["samples"] * (1 - chosen["coverage"]) / 2 < _TAIL_SAMPLES:
                    warn(
                        f"{chosen['samples']} samples are too few for reliable {chosen['coverage'] * 100:g}% intervals"
                    )
                compute(field for result in results.values() for field in result._fields().values())
            tables = {}
            for name, result in results.items():
                tell(f"statistics of {name}", 0, 0)
                with _collecting(found, name):
                    tables[name] = result.table(details=True)
            inputs = {_from(path.parent, file): sha256 for file, sha256 in opened.items()}
            run = Run(
                study.title or path.stem, results, tables, tuple(found), tuple(notes), inputs, chosen, source,
                __version__, started,
            )  # fmt: skip
            if out is not None:
                _write(run, Path(out), report, tell)
    return run


@contextmanager
def _collecting(found: list[str], key: str) -> Iterator[None]:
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
    if report:
        yield "report.html"


def _check_memory(samples: int, results: Mapping[str, Result]) -> None:
    """All samples of the results are kept, so a count with a few zeros too many would only fail hours later."""
    each = sum(field.nominal.nbytes for one in results.values() for field in one._fields().values() if field.mechanisms)
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 2**40
    if samples * each > memory:
        raise InputError(
            f"samples is {samples}, but this machine's {memory / 1e9:.3g} GB of memory hold at most "
            f"{memory // each} samples of this study's results"
        )


def _check_scheduler(scheduler: Any) -> None:
    """Dask's client meets a malformed address with a long wait and a traceback."""
    address = r"((tcp|tls|wss?|ucxx?)://)?[^/\s]*:\d{1,5}|inproc://\S+"
    if isinstance(scheduler, str) and ":" in scheduler and not re.fullmatch(address, scheduler):
        raise InputError(f"the scheduler's address is '{scheduler}'; expected such as 'tcp://HOST:8786'")


def _check_outputs(out: Path, names: Iterable[str], inputs: Iterable[Path]) -> None:
    """Before the long part of the work, so that it is not lost."""
    nearest = next(folder for folder in (out, *out.absolute().parents) if os.path.lexists(folder))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"cannot write the results to {out}: {nearest} is not a writable folder; choose another --out")
    for target in (out / name for name in names):
        if target.is_dir():
            raise InputError(f"the result {target} would replace a folder; choose another --out")
        if target.exists() and any(target.samefile(file) for file in inputs):
            raise InputError(f"the result {target} would overwrite an input of the study; choose another --out")


def _write(run: Run, out: Path, report: bool, tell: Progress) -> None:
    with atomic.staged(out) as scratch:
        for name, result in run.results.items():
            tell(f"writing {name}", 0, 0)
            saved.write(result, scratch / f"{name}.nc")
            result_csv.write_values(run.tables[name], scratch / f"{name}.csv")
            result_csv.write_budget(run.tables[name], scratch / f"{name}.budget.csv")
            if isinstance(result, SParameters):
                # Readers act on comments that start with such words as "Gamma", so none starts with the user's.
                comments = [f"By muf {run.version}: {name}, of {run.title}", f"Uncertainties are in {name}.csv"]
                atomic.write_text(scratch / f"{name}.s{result.ports}p", touchstone.touchstone_text(result, comments))
        if report:
            from ..report.html import render

            tell("report", 0, 0)
            atomic.write_text(scratch / "report.html", render(run))
