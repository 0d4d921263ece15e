"""A run's use of the disk: room for its samples, and the checkpoints from which it resumes."""

import shutil
import tempfile
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from ..engine import MEMORY_BYTES, InputError, Result, checkpoints, fields_of, settings

FOLDER = ".muf-resume"


def nearest_folder(path: Path) -> Path:
    return next(folder for folder in (path, *path.absolute().parents) if folder.is_dir())


@contextmanager
def resumable(out: Path | None, key: Callable[[], str]) -> Iterator[checkpoints.CheckpointFolder | None]:
    """Keep checkpoints beside the results. They outlive only a run that was cut off, since only that can go on."""
    if out is None:
        yield None
        return
    made = [folder for folder in (out, *out.parents) if not folder.exists()]
    checkpoint = checkpoints.CheckpointFolder(out / FOLDER, key)
    try:
        with checkpoints.recording_in(checkpoint), settings(scratch=nearest_folder(out)):
            yield checkpoint
    except (InputError, OSError) as error:
        if not isinstance(error, ConnectionError):
            checkpoint.discard()
            for folder in made:
                with suppress(OSError):
                    folder.rmdir()
        raise
    checkpoint.discard()


def check_room(
    samples: int,
    results: Mapping[str, Result],
    kept: Collection[str],
    out: Path | None,
    checkpoint: checkpoints.CheckpointFolder | None,
) -> float:
    """How many samples the disk can hold. Before sampling, or a few zeros too many would only fail hours later."""
    sizes = {
        name: sum(field.nominal.nbytes for field in fields_of(result).values() if field.sample_count)
        for name, result in results.items()
    }
    # Scratch for all results, half as much again for what the tables derive from them, and the saved copies.
    scratch = 1.5 * sum(sizes.values())
    working = scratch if samples * sum(sizes.values()) > MEMORY_BYTES else 0
    saved = sum(sizes[name] for name in kept) if out else 0
    folder = nearest_folder(out) if out else Path(tempfile.gettempdir())
    free = shutil.disk_usage(folder).free + (checkpoint.size() if checkpoint else 0)
    if samples * (working + saved) > free:
        raise InputError(
            f"samples is {samples}, which needs about {samples * (working + saved) / 1e9:.3g} GB in {folder}, and "
            f"{free / 1e9:.3g} GB are free: enough for {int(free // (working + saved))}. Take fewer, or "
            + ("name fewer results in uncertainty.keep_samples, or choose another --out" if out else "set TMPDIR")
        )
    return free / max(scratch + saved, 1)
