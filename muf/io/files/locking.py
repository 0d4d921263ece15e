"""Keeping a folder to one writer. The lock is the operating system's, so it cannot outlive its process."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ...engine import InputError, warn
from . import atomic

NAME = ".muf-lock"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold `folder` inside a `with` block, or refuse at once. A folder that this makes is removed if it stays empty."""
    missing = [ancestor for ancestor in (folder, *folder.parents) if not ancestor.exists()]
    path = folder / NAME
    try:
        descriptor = _acquire(path)
    except OSError as error:
        raise atomic.failure_to_write(folder, error) from error
    try:
        yield
    finally:
        try:
            path.unlink()  # while it is locked, or it might by then be the next writer's
        except OSError:  # Windows removes no open file, and so never the next writer's
            os.close(descriptor)
            with suppress(OSError):
                path.unlink()
        else:
            os.close(descriptor)
        for created in missing:
            with suppress(OSError):
                created.rmdir()


def _acquire(path: Path) -> int:
    """The descriptor of the locked file."""
    from filelock import lock_descriptor

    while True:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0), 0o666)
        try:
            is_ours = lock_descriptor(descriptor, blocking=False)
        except OSError as error:  # as on some network drives
            warn(f"{path.parent} cannot be locked ({error.strerror}), so see that no other run writes to it")
            return descriptor
        with suppress(FileNotFoundError):  # the last writer may have removed the file since it was opened here
            if is_ours and os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)
        if not is_ours:
            raise InputError(f"another run is writing to {path.parent}; wait for it to end, or choose another --out")
