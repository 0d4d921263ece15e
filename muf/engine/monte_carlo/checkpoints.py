"""A record of a run's finished work, from which an interrupted run goes on.

A run is deterministic, so a piece of work is named by the run's `key` (its inputs and settings so far), its turn and
its own inputs. Whatever changes any of those is never reused. Only plain arrays are stored.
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
_current: ContextVar["CheckpointFolder | None"] = ContextVar("muf_journal", default=None)


class CheckpointFolder:
    def __init__(self, folder: Path, key: Callable[[], str]) -> None:
        self.folder, self._key, self._turn = folder, key, 0
        self._names: set[str] = set()
        self.reused_steps = self.reused_samples = 0

    def place(self, *identity: Any) -> Path:
        """The stem of the files for the next piece of work."""
        self._turn += 1
        name = digest(self._key(), str(self._turn), *identity)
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
def recording_in(journal: CheckpointFolder | None) -> Iterator[None]:
    token = _current.set(journal)
    try:
        yield
    finally:
        _current.reset(token)


def active_folder() -> CheckpointFolder | None:
    return _current.get()


def compute_or_resume(work: Callable[[], Sequence[Array]], *identity: Any) -> list[Array]:
    """The arrays that `work` gives, from the journal if an earlier run finished it. `identity` is its inputs."""
    journal = active_folder()
    if journal is None:
        return list(work())
    path = journal.place(*identity).with_suffix(".npz")
    with suppress(OSError, ValueError, EOFError, BadZipFile), path.open("rb") as file, np.load(file) as stored:
        found = [stored[name] for name in stored.files]
        journal.reused_steps += 1
        return found
    start = time.monotonic()
    with recording_in(None):  # what happens inside would take turns that a resumed run skips
        found = list(work())
    if time.monotonic() - start >= _WORTH_SECONDS:
        journal.folder.mkdir(parents=True, exist_ok=True)
        np.savez(path, *found)  # its checksums expose a half-written one
    return found


def checksum(tiles: Sequence[Array]) -> int:
    return sum(int(np.ascontiguousarray(tile).reshape(-1).view(np.uint64).sum()) for tile in tiles)


class TileLog:
    """Which tiles of samples are written, each with a checksum, since a crash may lose what was not yet on disk."""

    def __init__(self, stem: Path) -> None:
        self._path = stem.with_suffix(".log")

    def entries(self) -> dict[int, int]:
        lines = self._path.read_text("ascii", "replace").split("\n") if self._path.exists() else []
        pairs = [line.split() for line in lines]
        return {int(pair[0]): int(pair[1]) for pair in pairs if len(pair) == 2 and "".join(pair).isdigit()}

    def add(self, start: int, tiles: Sequence[Array]) -> None:
        with self._path.open("a", encoding="ascii") as file:
            file.write(f"\n{start} {checksum(tiles)}\n")
