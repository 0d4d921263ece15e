"""The one way in for text files, whatever their encoding and line ends."""

import codecs
import hashlib
import os
import re
import stat
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from ...engine import InputError, suggestion, warn
from ..files.limits import FILE_BYTES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_opened: ContextVar[dict[Path, str] | None] = ContextVar("muf_opened", default=None)


@contextmanager
def recording() -> Iterator[dict[Path, str]]:
    """Collect the path and SHA-256 of each file that is read inside the block."""
    opened: dict[Path, str] = {}
    token = _opened.set(opened)
    try:
        yield opened
    finally:
        _opened.reset(token)


def as_stored(path: Path) -> Path:
    """The path as the disk has it: an accent may be one character or two, and a space may be a no-break one."""
    if os.path.lexists(path) or path == path.parent:
        return path
    folder, wanted = as_stored(path.parent), unicodedata.normalize("NFKC", path.name)
    try:
        alike = [name for name in os.listdir(folder) if unicodedata.normalize("NFKC", name) == wanted]
    except (OSError, ValueError):
        alike = []
    return folder / (alike[0] if len(alike) == 1 else path.name)


@contextmanager
def _opening(path: Path) -> Iterator[BinaryIO]:
    try:
        if not stat.S_ISREG(path.stat().st_mode):  # a device or a pipe may never end
            raise InputError(f"{path}: cannot be read, as it is not a plain file")
        with path.open("rb") as file:
            yield file
    except InputError:
        raise
    except FileNotFoundError:
        near = [one.name for one in path.parent.iterdir()] if path.parent.is_dir() else []
        cased = [name for name in near if name.lower() == path.name.lower() and name != path.name]
        hint = f"did you mean '{cased[0]}'?" if cased else suggestion(path.name, near)
        raise InputError(f"{path}: no such file" + (f"; {hint}" if hint.startswith("did") else "")) from None
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read ({getattr(error, 'strerror', error)})") from None


def read_bytes(path: Path) -> bytes:
    path = as_stored(path)
    with _opening(path) as file:
        FILE_BYTES.check(os.fstat(file.fileno()).st_size, path)
        data = file.read()
    if (opened := _opened.get()) is not None:
        opened[path] = hashlib.sha256(data).hexdigest()
    return data


def note_input(path: Path) -> None:
    """Record a file of any size that another library will read."""
    path = as_stored(path)
    with _opening(path) as file:
        if (opened := _opened.get()) is not None:
            opened[path] = hashlib.file_digest(file, "sha256").hexdigest()  # type: ignore[call-overload]


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    """Byte by byte, since a file that was edited on two systems is partly UTF-8."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.start + 1].decode("cp1252", errors="replace"), error.start + 1


codecs.register_error("muf-windows", _as_windows)


def _decoded(path: Path) -> tuple[str, str]:
    """The text; and if its encoding is a guess, a sentence that says so."""
    data, doubt = read_bytes(path), ""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and len(data) > 3 and data[:200].count(0) > len(data[:200]) / 3:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[0:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        text = "\0" if encoding or b"\0" in data else data.decode("utf-8", errors="muf-windows")
        line = len(data[: error.start + 1].splitlines())
        doubt = f"line {line}: not UTF-8, so read as Windows-1252; if names look wrong, save it as UTF-8"
    if "\0" in text:
        hint = "; save a workbook as CSV, and unpack an archive" * data.startswith((b"PK", b"\xd0\xcf", b"\x1f\x8b"))
        raise InputError(f"{path}: this is not a text file, or it is damaged{hint}")
    del data
    text = text.rstrip("\x1a").replace("\ufeff", "")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text or text.isspace():
        raise InputError(f"{path}: the file is empty")
    return unicodedata.normalize("NFC", text.replace("\xa0", " ").replace("\u2212", "-")), doubt


def read_text(path: Path, *, has_names: bool = False) -> str:
    """The file's text, with plain line ends. If it `has_names` that reach the results, a guessed encoding is told."""
    text, doubt = _decoded(path)
    if has_names and doubt:
        warn(f"{path}, {doubt}")
    return text


@contextmanager
def parsing(path: Path) -> Iterator[str]:
    """The text of a file that has names. An error inside the block names the file, and any guess at its encoding."""
    text, doubt = _decoded(path)
    if doubt:
        warn(f"{path}, {doubt}")
    try:
        yield text
    except InputError as error:
        raise InputError(f"{path}: {error}" + (f" (at {doubt})" if doubt else "")) from None


def number(token: str, path: Path, line: int) -> float:
    try:
        if "_" not in token:
            return float(token)
    except ValueError:
        pass
    raise InputError(f"{path}, line {line}: found '{token[:40]}'; expected a number")


@dataclass(frozen=True)
class NumberLine:
    line: int
    tokens: list[str]


def split_numbers(text: str) -> list[str]:
    """The numbers of a line, apart by spaces, semicolons or commas. A comma inside a spaced number is its point."""
    tokens = text.replace(";", " ").split()
    if "." not in text and len(tokens) > 1 and not any(t.count(",") > 1 or t.endswith(",") for t in tokens):
        return [token.replace(",", ".") for token in tokens]
    return text.replace(";", " ").replace(",", " ").split()


def check_last_number(path: Path, text: str, column: list[str], line: int) -> None:
    """Look for a file that stops inside its last number: it has no line end, and is unlike the numbers above it.

    Most writers drop trailing zeros, so a short number proves nothing and only earns a warning. The file is refused
    where the column shows a writer that pads every number to one width.
    """
    if len(column) < 4 or not text.endswith(column[-1]):
        return
    *earlier, last = (token.lower().replace(",", ".") for token in column[-200:])
    stop = f"{path}, line {line}: the file stops at '{column[-1]}'"
    if _breaks_fixed_format(earlier, last):
        raise InputError(f"{stop}, which is cut short; if the number is whole, end its line")
    if _looks_short(earlier, last):
        warn(f"{stop}, which may be cut short; if the number is whole, end its line")


def _shape(token: str) -> str:
    """What follows the whole part, with every digit a zero: '.000e+00'."""
    return re.sub(r"\d", "0", token.lstrip("+-0123456789")).replace("-", "+")


def _figures(token: str) -> str:
    return re.sub(r"\D", "", token.partition("e")[0]).lstrip("0")


def _breaks_fixed_format(earlier: list[str], last: str) -> bool:
    shape = _shape(earlier[0])
    # Spreadsheets and people pad to a few decimals too, and not in every cell.
    fixed = shape.startswith(".000000") and all(_shape(token) == shape for token in earlier)
    if not (fixed and any(token.partition("e")[0].endswith("0") for token in earlier)):
        return False
    # Some such writers keep the count of significant figures instead, and some write zero bare.
    whole = "e" not in last and {len(_figures(token)) for token in earlier} == {len(_figures(last))}
    return not whole and bool(_figures(last)) and shape != _shape(last) and shape.startswith(_shape(last))


def _looks_short(earlier: list[str], last: str) -> bool:
    shapes = {_shape(token) for token in earlier}
    if len(_shape(last)) < min(map(len, shapes)) - (0 if len(shapes) == 1 else 3):
        return True
    try:  # a number that lost its exponent, or part of it, is far larger than its neighbours
        return any("e-" in token for token in earlier) and abs(float(last)) > 30 * max(abs(float(t)) for t in earlier)
    except ValueError:
        return False
