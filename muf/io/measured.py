"""Measurements from files: one file, or a list or pattern of repeats."""

import glob
import math
import os
import re
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from ..engine.errors import InputError
from ..rf.readings import Reading, measurement
from ..rf.sparameters import SParameters
from ..rf.waves import Waves
from . import touchstone, wave_table, wnp
from .text import read_bytes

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


def read_file(path: Path) -> Reading:
    if ports := wnp.ports_in_name(path):
        return wnp.read_wnp(path, ports)
    if touchstone.ports_in_name(path) or path.suffix.lower() == ".ts":
        return touchstone.read_touchstone(path)
    if path.suffix.lower() in (".csv", ".tsv", ".txt"):
        return wave_table.read_wave_table(path)
    read_bytes(path)  # a missing file is the likelier fault
    raise InputError(
        f"{path}: unknown kind of file; expected Touchstone (.sNp, .ts), .w1p, .w2p or a wave table (.csv)"
    )


def in_words(paths: Sequence[Path]) -> str:
    return str(paths[0]) if len(paths) == 1 else f"{paths[0]} (first of {len(paths)} repeats)"


def read(files: Files, *, noise: float = 0.0, name: str | None = None, align: bool = True) -> SParameters | Waves:
    """Read a measurement: S-parameters from Touchstone, .w1p and .w2p files, or waves from a wave table.

    files: one file, or a list or glob pattern of repeats, which give their mean with its Type A uncertainty.
    noise: the standard uncertainty of the real and of the imaginary part of each reading.
    name: what budgets call it; the file's name by default.
    align: shift the repeats of each state in time, to one phase of A11. Turn it off for a comb generator's waves.
    """
    if not 0 <= noise < math.inf:
        raise InputError(f"noise is {noise}; expected a standard uncertainty, zero or more")
    paths = find_files(files)
    readings = [read_file(path) for path in paths]
    return measurement(readings, [noise] * len(paths), name or paths[0].stem, in_words(paths), align)
