"""Writing files whole or not at all."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder, whose files move into `folder` only if the block ends well, and then all or none of them."""
    made = [one for one in (folder, *folder.parents) if not one.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".muf-", dir=folder) as scratch:
            new = Path(scratch, "new")
            new.mkdir()
            yield new
            _move_in(new, folder, Path(scratch))
    except BaseException:
        for one in made:
            with suppress(OSError):
                one.rmdir()
        raise


def _move_in(new: Path, folder: Path, aside: Path) -> None:
    """A move can fail half way, as when a spreadsheet holds one result open; the earlier files are then put back."""
    paths = sorted(new.rglob("*"))
    with ExitStack() as undo:
        for number, path in enumerate(paths):
            target = folder / path.relative_to(new)
            if path.is_dir():
                if not target.is_dir():
                    target.mkdir()
                    undo.callback(target.rmdir)
                continue
            if target.is_file() and path != paths[-1]:  # nothing can fail after the last, so one file is never absent
                os.replace(target, aside / str(number))
                undo.callback(os.replace, aside / str(number), target)
            os.replace(path, target)
            undo.callback(target.unlink)
        undo.pop_all()


def write_text(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8", newline="\n")
