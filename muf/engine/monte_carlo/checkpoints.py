"""Checkpoints of a run's finished work, from which an interrupted run goes on.

A run is deterministic, so a piece of work is named by the run's `key` (its inputs and settings so far), by its place in
the order of work, and by its own inputs. Whatever changes any of those is never reused. Only plain arrays are stored.
"""

import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from ..arrays import Array, digest

_WORTH_SECONDS = 1.0
_current: ContextVar["CheckpointFolder | None"] = ContextVar("muf_checkpoints", default=None)


class CheckpointFolder:
    """The folder of one run's checkpoints, and a count of what the run has reused from it."""

    def __init__(self, folder: Path, key: Callable[[], str]) -> None:
        self.folder, self._key, self._steps_taken = folder, key, 0
        self._names: set[str] = set()
        self.reused_steps = self.reused_samples = 0

    def next_stem(self, *identity: Any) -> Path:
        """The stem of the files for the next piece of work."""
        self._steps_taken += 1
        name = digest(self._key(), str(self._steps_taken), *identity)
        self._names.add(name)
        return self.folder / name

    def prepare(self) -> None:
        """Make the folder, and clear it of what other runs left."""
        self.folder.mkdir(parents=True, exist_ok=True)
        for path in self.folder.iterdir():
            if path.name.partition(".")[0] not in self._names:
                with suppress(OSError):
                    path.unlink()

    def size(self) -> int:
        return sum(path.stat().st_size for path in self.folder.glob("*"))

    def discard(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)


@contextmanager
def recording_in(checkpoints: CheckpointFolder | None) -> Iterator[None]:
    """Keep this thread's checkpoints in this folder inside a `with` block. With None, keep none."""
    token = _current.set(checkpoints)
    try:
        yield
    finally:
        _current.reset(token)


def active_folder() -> CheckpointFolder | None:
    """The folder of the innermost `recording_in` block."""
    return _current.get()


def compute_or_resume(work: Callable[[], Sequence[Array]], *identity: Any) -> list[Array]:
    """The arrays that `work` gives, read from a checkpoint if an earlier run finished it. `identity` is its inputs."""
    checkpoints = active_folder()
    if checkpoints is None:
        return list(work())
    path = checkpoints.next_stem(*identity).with_suffix(".npz")
    with suppress(OSError, ValueError, EOFError, BadZipFile), path.open("rb") as file, np.load(file) as stored:
        arrays = [stored[name] for name in stored.files]
        checkpoints.reused_steps += 1
        return arrays
    start = time.monotonic()
    with recording_in(None):  # what happens inside would count as steps that a resumed run skips
        arrays = list(work())
    if time.monotonic() - start >= _WORTH_SECONDS:
        checkpoints.folder.mkdir(parents=True, exist_ok=True)
        np.savez(path, *arrays)  # its checksums expose a half-written one
    return arrays


def checksum(tiles: Sequence[Array]) -> int:
    return sum(int(np.ascontiguousarray(tile).reshape(-1).view(np.uint64).sum()) for tile in tiles)


class TileLog:
    """Which tiles of samples are written, each with a checksum, since a crash may lose what was not yet on disk."""

    def __init__(self, stem: Path) -> None:
        self._path = stem.with_suffix(".log")

    def entries(self) -> dict[int, int]:
        """The checksum of each written tile, by its first sample. A line that a crash cut short does no harm."""
        lines = self._path.read_text("ascii", "replace").split("\n") if self._path.exists() else []
        pairs = [line.split() for line in lines]
        return {int(pair[0]): int(pair[1]) for pair in pairs if len(pair) == 2 and "".join(pair).isdigit()}

    def add(self, start: int, tiles: Sequence[Array]) -> None:
        with self._path.open("a", encoding="ascii") as file:
            file.write(f"\n{start} {checksum(tiles)}\n")
