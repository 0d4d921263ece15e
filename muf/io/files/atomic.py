"""Writing files whole or not at all."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path


def failure_to_write(path: Path, error: OSError) -> OSError:
    """The same kind of error in words that name the user's `path`, and no scratch file."""
    cause = os.strerror(error.errno) if error.errno else str(error)
    return OSError(error.errno, f"{cause}: nothing was written to {path}, and what was there is as before")


@contextmanager
def staged(folder: Path, within: Path | None = None, name: str = "") -> Iterator[Path]:
    """A scratch folder, whose files move into `folder` only if the block ends well, and then all or none of them.

    It lies in `folder`, or `within` a folder on the same disk. An error names `folder`, or the file `name` in it.
    """
    missing = [ancestor for ancestor in (folder, *folder.parents) if not ancestor.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if within:
            within.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".muf-", dir=within or folder) as scratch:
            new = Path(scratch, "new")
            new.mkdir()
            yield new
            _move_in(new, folder, Path(scratch))
    except BaseException as error:
        for created in missing:
            with suppress(OSError):
                created.rmdir()
        if isinstance(error, OSError) and error.errno and not isinstance(error, ConnectionError):
            # A move that fails has the user's file at one end.
            ends = [Path(end) for end in (error.filename, error.filename2) if error.filename2]
            blocked = [end for end in ends if not any(part.startswith(".muf-") for part in end.parts)]
            raise failure_to_write(blocked[0] if blocked else folder / name, error) from error
        raise


def _move_in(new: Path, folder: Path, aside: Path) -> None:
    """Move the files of `new` into `folder`, and set those that they replace `aside`.

    A move can fail half way, as when a spreadsheet holds one result open; the earlier files are then put back.
    Each step's undoing is noted before the step, since an interrupt can come between the two. All the earlier files go
    before any new one comes, so that not even a killed process leaves a mixture.
    """
    targets = {path: folder / path.relative_to(new) for path in sorted(new.rglob("*"))}
    with ExitStack() as undo:
        for number, (path, target) in enumerate(targets.items()):
            if path.is_dir():
                if target.is_symlink():
                    raise OSError(f"{target} is a link, and nothing is written through it")
                if not target.is_dir():
                    target.mkdir()
                    undo.callback(target.rmdir)
            elif target.exists() and not (target.is_file() or target.is_dir() or target.is_symlink()):
                raise OSError(f"{target} is a device or a pipe, and is not replaced; give the name of a file")
            elif len(targets) > 1:  # nothing can fail after the move of a lone file, so that is never absent
                undo.callback(_put_back, path, target, aside / str(number))
                if target.is_file() or target.is_symlink():
                    os.replace(target, aside / str(number))
        for path, target in targets.items():
            if not path.is_dir():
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
    with staged(path.parent, name=path.name) as scratch:
        write_text(scratch / path.name, text)
