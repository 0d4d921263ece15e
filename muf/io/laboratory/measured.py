"""Measurements from files: one file, or a list or pattern of repeats."""

import glob
import math
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from ...engine import InputError, Quantity, apply, fields_of, normal, stack
from ...rf.readings import NOISE, Reading, WaveSweep, content_digest, measurement_from_readings
from ...rf.sparameters import PORTS, SParameters
from ...rf.waves import Waves
from ..formats import read_any
from ..parsing.options import Options
from ..waves import wnp

Files = str | PathLike[str] | Sequence[str | PathLike[str]]


def find_files(files: Files, folder: Path = Path()) -> list[Path]:
    """The paths that `files` names, relative to `folder`. A name that is no file may be a pattern."""
    found = []
    for one in [files] if isinstance(files, str | PathLike) else files:
        if re.search(r"[\x00-\x1f]", str(one)):
            raise InputError(f"the path {str(one)!r} holds a control character; write / for each backslash")
        path = folder / one
        if not os.path.exists(path) and "\\" in str(one):  # written on Windows
            one = str(one).replace("\\", "/")
            path = folder / one
        if os.path.exists(path) or not glob.has_magic(str(one)):
            found.append(path)
            continue
        matches = sorted(glob.glob(str(one), root_dir=folder))
        if not matches:
            raise InputError(f"{path}: no file matches this pattern")
        found += [folder / match for match in matches]
    if not found:
        raise InputError("the list of files is empty")
    resolved = [os.path.realpath(path) for path in found]
    for path, real in zip(found, resolved, strict=True):
        if resolved.count(real) > 1:
            raise InputError(f"{path} is listed twice; a repeat is a measurement of its own")
    return found


def as_reading(found: Any, path: Path) -> Reading:
    """What a file holds, if that is one measurement."""
    if isinstance(found, dict) and len(found) > 1 and all(isinstance(one, SParameters) for one in found.values()):
        first = next(iter(found))
        choice = f"; choose one, as with the option at = {{ {first} }}" * (" = " in first)
        raise InputError(f"{path} holds {len(found)} networks{choice}")
    if not isinstance(found, SParameters | WaveSweep | Waves):
        raise InputError(f"{path} holds {type(found).__name__}; expected a measurement: S-parameters or waves")
    return found


def read_file(path: Path, options: Options | None = None) -> Reading:
    return as_reading(read_any(path, options), path)


def _many_port_ratios(sweep: WaveSweep, noise: float, name: str) -> SParameters:
    if not noise:
        return wnp.ratios_of(sweep)
    raw = stack([SParameters.from_arrays(sweep.freq_hz, one).s for one in (sweep.a, sweep.b)], "wave").nominal
    waves = normal(f"{name} noise", raw, noise, origin=NOISE, id=f"noise:{content_digest(sweep)}")
    s = apply(wnp.ratios, waves.isel(wave=0), waves.isel(wave=1), mixes=PORTS, returns=PORTS)
    return SParameters(s, source=sweep.source, switch_free=True)


def combine_repeats(
    repeats: Sequence[Reading], noise: Sequence[float], name: str, source: str, align: bool = True
) -> SParameters | Waves:
    """As `measurement`, for readings that may be uncertain already: noise and scatter are added to that."""
    if all(isinstance(one, WaveSweep) and one.a.shape[-1] > 2 for one in repeats):
        repeats = [_many_port_ratios(one, level, name) for one, level in zip(repeats, noise, strict=True)]  # type: ignore[arg-type]
        noise = [0.0] * len(repeats)
    own = [{} if isinstance(one, WaveSweep) else fields_of(one) for one in repeats]
    if not any(value.mechanisms for fields in own for value in fields.values()):
        return measurement_from_readings(repeats, noise, name, source, align)
    head = repeats[0]
    if len(repeats) == 1 and not noise[0] and not isinstance(head, WaveSweep):
        return replace(head, source=source)
    if len(repeats) > 1 and isinstance(head, Waves):
        raise InputError(f"{source}: waves that have an uncertainty of their own cannot be averaged as repeats")
    nominals: list[dict[str, Any]] = [{key: Quantity(one.nominal) for key, one in fields.items()} for fields in own]
    exact = [replace(one, **fields) for one, fields in zip(repeats, nominals, strict=True)]
    found = measurement_from_readings(exact, noise, name, source, align)
    totals: dict[str, Any] = {}
    for key, total in fields_of(found).items():
        for value in (fields[key] for fields in own):
            total = total + (value - value.nominal).assign_coords(total.coords) / len(repeats)
        totals[key] = total
    return replace(found, **totals)


def describe_files(paths: Sequence[Path]) -> str:
    return str(paths[0]) if len(paths) == 1 else f"{paths[0]} (first of {len(paths)} repeats)"


def read(
    files: Files, *, noise: float = 0.0, name: str | None = None, align: bool = True, **options: Any
) -> SParameters | Waves:
    """Read a measurement, S-parameters or waves, in any format and with the uncertainty that its file holds.

    files: one file, or a list or glob pattern of repeats, which give their mean with its Type A uncertainty.
    noise: the standard uncertainty of the real and of the imaginary part of each reading.
    name: what budgets call it; the file's name by default.
    align: shift the repeats of each state in time, to one phase of A11. Turn it off for a comb generator's waves.
    `options` are those of `load`.
    """
    if not 0 <= noise < math.inf:
        raise InputError(f"noise is {noise}; expected a standard uncertainty, zero or more")
    paths, chosen = find_files(files), Options.from_keywords(options)
    readings = [read_file(path, chosen) for path in paths]
    return combine_repeats(readings, [noise] * len(paths), name or paths[0].stem, describe_files(paths), align)
