"""Running a study file."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._version import __version__
from ..engine import (
    InputError,
    Result,
    adaptive_sampling,
    collecting,
    compute,
    digest,
    fields_of,
    located,
    one_blas_thread,
    settings,
    warn,
)
from ..io.files import limits
from ..io.parsing import text
from ..report.contents import Run
from . import adapting, outputs, schema, scratch, stages
from .outputs import Progress
from .sources import Sources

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
        if adapts := chosen["samples"] == "adaptive":
            limits_on_samples = {"max_samples": study.uncertainty.max_samples} | adapting.saved_samples(
                study, path.parent
            )
            chosen["samples"] = adaptive_sampling.first_count(chosen["coverage"], min(limits_on_samples.values()))
        execution = {} if scheduler is None else {"scheduler": scheduler}
        folder = None if out is None else Path(out)
        if folder:
            outputs.check(folder, (), ())
            if not report and (folder / "report.html").exists():
                read.append(f"report: {folder / 'report.html'} is from an earlier run, and is left as it was")

        def key() -> str:
            return digest(__version__, np.__version__, repr(chosen), *opened.values())

        with settings(**chosen, **execution), scratch.resumable(folder, key) as record, one_blas_thread():
            while True:
                found, notes = read.copy(), list[str]()
                with settings(samples=chosen["samples"]):
                    with located(str(path)):
                        results = stages.build(study, Sources(path.parent), partial(_stage, found, tell), notes)
                    kept = list(results) if study.uncertainty.keep_samples is None else study.uncertainty.keep_samples
                    room = scratch.check_room(chosen["samples"], results, kept, folder, record)
                    if folder:
                        outputs.check(folder, outputs.file_names(results, report), opened)
                    _sample(results, found, tell)
                    tables = tabulate(results, found, tell) if adapts else None
                if tables is None:
                    break
                with collecting(found, "uncertainty"):
                    allowed = limits_on_samples | {"the disk": int(_DISK_SHARE * room)}
                    following = adapting.next_count(results, tables, chosen["samples"], allowed)
                if not following:
                    break
                chosen["samples"] = following
                del results
                if record:
                    record.discard()
            saving = outputs.saving(results, kept, folder) if folder else nullcontext()
            with settings(samples=chosen["samples"]), saving as new:
                tables = tabulate(results, found, tell) if tables is None else tables
                if record and (record.reused_steps or record.reused_samples):
                    notes.append(
                        f"An interrupted run of the same inputs was resumed: {record.reused_steps} of its first-order "
                        f"steps and {record.reused_samples} of its samples were kept."
                    )
                inputs = {_from(path.parent, file): sha256 for file, sha256 in opened.items()}
                run = Run(
                    study.title or path.stem, results, tables, tuple(found), tuple(notes), inputs,
                    chosen | {"adaptive": adapts}, source, __version__, started,
                )  # fmt: skip
                if new:
                    outputs.write(run, new, report, tell)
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
        compute(field for result in results.values() for field in fields_of(result).values())


def tabulate(results: Mapping[str, Result], found: list[str], tell: Progress) -> dict[str, pd.DataFrame]:
    """A run's tables, which `muf report` makes again from the saved results. Warnings are added to `found`."""
    tables = {}
    for name, result in results.items():
        tell(f"statistics of {name}", 0, 0)
        with collecting(found, name):
            tables[name] = result.table(details=True)
    return tables


def _from(folder: Path, file: Path) -> str:
    try:
        return Path(os.path.relpath(file, folder)).as_posix()
    except ValueError:  # on another drive
        return str(file)
