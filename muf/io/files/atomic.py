"""Writing files whole or not at all."""

import errno
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_NO_ROOM = (errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC))


@contextmanager
def staged(folder: Path, within: Path | None = None) -> Iterator[Path]:
    """A scratch folder, whose files move into `folder` only if the block ends well, and then all or none of them.

    It lies in `folder`, or `within` a folder on the same disk.
    """
    missing = [ancestor for ancestor in (folder, *folder.parents) if not ancestor.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".muf-", dir=within or folder) as scratch:
            new = Path(scratch, "new")
            new.mkdir()
            yield new
            _move_in(new, folder, Path(scratch))
    except BaseException as error:
        for created in missing:
            with suppress(OSError):
                created.rmdir()
        if isinstance(error, OSError) and error.errno in _NO_ROOM:
            cause = os.strerror(error.errno or 0)
            raise OSError(
                error.errno, f"{cause}: nothing was written to {folder}, and its files are as before"
            ) from error
        raise


def _move_in(new: Path, folder: Path, aside: Path) -> None:
    """Move the files of `new` into `folder`, and set those that they replace `aside`.

    A move can fail half way, as when a spreadsheet holds one result open; the earlier files are then put back.
    Each step's undoing is noted before the step, since an interrupt can come between the two.
    """
    paths = sorted(new.rglob("*"))
    with ExitStack() as undo:
        for number, path in enumerate(paths):
            target = folder / path.relative_to(new)
            if path.is_dir():
                if target.is_symlink():
                    raise OSError(f"{target} is a link, and nothing is written through it")
                if not target.is_dir():
                    target.mkdir()
                    undo.callback(target.rmdir)
            elif len(paths) == 1:  # nothing can fail after it, so the file is never absent
                os.replace(path, target)
            else:
                undo.callback(_put_back, path, target, aside / str(number))
                if target.is_file() or target.is_symlink():
                    os.replace(target, aside / str(number))
                os.replace(path, target)
        undo.pop_all()


def _put_back(path: Path, target: Path, earlier: Path) -> None:
    """Undo the move of `path` to `target`, whose former file, if it had one, was set aside as `earlier`."""
    if os.path.lexists(earlier):
        os.replace(earlier, target)
    elif not path.exists():
        target.unlink()


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 with plain line ends, to a file in a scratch folder from `staged`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8", errors="replace", newline="\n")


def write_lines(path: Path, lines: Iterable[str]) -> None:
    """As `write_text`, without holding all the text in memory."""
    with path.open("w", encoding="utf-8", errors="replace", newline="\n") as file:
        file.writelines(f"{line}\n" for line in lines)


def write_whole(path: Path, text: str) -> None:
    """Write one file, which is replaced only when the new text is all on the disk."""
    with staged(path.parent) as scratch:
        write_text(scratch / path.name, text)
