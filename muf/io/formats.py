"""Telling a file's format from its content, and reading it. The suffix decides only where the content cannot."""

import os
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..engine import InputError, digest, from_covariance, located, warn
from ..rf import grids
from ..rf.readings import WaveSweep
from ..rf.sparameters import SParameters
from ..rf.waves import Waves
from .exchange import meas
from .networks import network_sets, sdatcv, touchstone
from .parsing import mdif
from .parsing.delimited import read_table
from .parsing.options import UNITS, Options
from .parsing.text import as_stored, note_input, read_bytes, read_text, split_numbers
from .waves import wave_mdif, wave_table, wnp

_HEAD = 200_000  # characters in which a format must show itself
_HIGHEST_HZ = 5e12  # above any analyser, and below a microwave file's MHz or Hz taken for GHz
_LOWEST_HZ = 2e3  # below the top of any sweep, and above its GHz taken for Hz
_COLUMNS = ("freq_hz", "gamma_re", "gamma_im", "var_re", "cov", "var_im")
_METAS_COLUMNS = {"freq": 0, "s[1,1]re": 1, "s[1,1]im": 2, "cv[1,1]": 3, "cv[2,1]": 4, "cv[1,2]": 4, "cv[2,2]": 5}
# Each format in words, and the options that it takes.
_FORMATS = {
    "saved": ("a result that muf saved", ()),
    "binary": ("a binary table", ("unit", "scale", "fundamental")),
    "meas": ("a .meas file", ("unit", "scale", "fundamental", "outside", "draw")),
    "sdatcv": ("a .sdatcv file", ("unit",)),
    "citi": ("a CITI file", ("unit", "at")),
    "pna": ("an analyser's CSV file", ("unit",)),
    "mdif": ("an MDIF file", ("unit", "at", "columns", "scale", "fundamental", "draw")),
    "covariances": ("a table with covariances", ()),
    "wave table": ("a wave table", ("scale",)),
    "wnp": ("a sweep of waves", ("unit", "scale", "fundamental")),
    "switch": ("a file of switch terms", ("unit",)),
    "touchstone": ("a Touchstone file", ("unit",)),
}
_OPTION_WORDS = {*UNITS, *"syzghrej", "ri", "ma", "db"}
_BARE = {3: ".s1p", 5: ".w1p or .switch", 9: ".s2p or .switch"}  # by the numbers in a row
_MARKS = {  # how some line starts, which is no comment
    "meas": r"<(\?xml|!doctype|\w*measurement)\b",
    "sdatcv": r"sdatcv\W*$",
    "citi": r"citifile\b",
    "pna": r"begin\s+ch\d+_data\W*$",
    "mdif": r"(var<>|begin<>|var\s+[^=]{1,200}=|begin\s+\S+\W*$)",
    "touchstone": r"\[(version|number of ports)\]",
}


def _is_words(line: str) -> bool:
    return not _is_option_line(line) and wnp.is_title(line)


def _is_option_line(line: str) -> bool:
    return line[:1] == "#" and _OPTION_WORDS.issuperset(re.findall("[a-z]+", line) or ["none"])


def _text_format(text: str, path: Path) -> str:
    head, suffix = text[:_HEAD].lower(), path.suffix.lower()
    lines = [line.strip(' \t;,"')[:2000] for line in head.split("\n")]
    plain = [content for line in lines if (content := line if line[:2] == "<!" else line.partition("!")[0].strip())]
    for line in plain:
        if found := next((name for name, mark in _MARKS.items() if re.match(mark, line)), None):
            return found
    if any(re.search(r"\b[ab]_re\b|\ba re\b.*\ba im\b", line) for line in plain[:100]):
        return "wave table"
    if any(re.search(r"\bcv\[1|\b(var|gamma)[_ ]re\b(?!-)", line) for line in plain[:100]):
        return "covariances"
    first = next((split_numbers(line) for line in plain if line[0] != "#" and not wnp.is_title(line)), [])
    stated = bool(plain) and _is_option_line(next((line for line in plain if not _is_words(line)), ""))
    if "rea1_d1" in head:
        return "wnp"
    if suffix == ".switch":  # a reverse term is never zero, but the S11 of a Touchstone file of switch terms is
        zero = len(first) == 9 and all(re.fullmatch(r"[-+]?[0.]+(e.*)?", one) for one in first[1:3])
        return "touchstone" if stated and (zero or len(first) == 3) else "switch"
    if ports := wnp.ports_in_name(path):
        return "touchstone" if stated and ports < 3 and len(first) in (3, 9) else "wnp"
    if touchstone.ports_in_name(path) or suffix == ".ts" or stated:
        return "touchstone"
    titled = any(wnp.is_title(line) for line in plain[:3] if line[0] != "#")
    if not titled and all(re.fullmatch(r"[-+.\de]+", one) for one in first):
        if len(first) == 17 and plain[0][0] != "#":
            return "wnp"
        if len(first) in _BARE:
            raise InputError(
                f"{path} has rows of {len(first)} numbers and no header that names its format; so that its name "
                f"says what they are, end it in {_BARE[len(first)]}"
            )
    named = {".meas": "meas", ".sdatcv": "sdatcv", ".cti": "citi", ".citi": "citi", ".mdf": "mdif", ".mdif": "mdif"}
    named |= {".xnp": "mdif"} | dict.fromkeys((".csv", ".tsv"), "wave table")
    if suffix in named:  # its own reader can best say what is wrong
        return named[suffix]
    if suffix == ".txt":
        return "wave table"
    raise InputError(
        f"{path}: unknown kind of file; expected Touchstone, CITI, MDIF, .xnp, .sdatcv, NIST's .meas, .wNp or .switch, "
        "a wave table, or a result that muf saved"
    )


def _binary_format(path: Path) -> str | None:
    head, size = b"", 0
    with suppress(OSError, ValueError):  # the reader of text says what is wrong
        if path.is_file():
            with path.open("rb") as file:
                head, size = file.read(8), os.fstat(file.fileno()).st_size
    if head.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02")):
        return "saved"
    # A binary table's count of columns ends in two zero bytes, which text does not have there.
    cut = size > 0 and path.suffix.lower().endswith("_binary") and (size < 8 or head[6:] == b"\0\0")
    if wnp.is_binary(head, size) or cut:
        return "binary"
    return None


def is_saved(path: Path) -> bool:
    return _binary_format(as_stored(path)) == "saved"


def _from_mdif(text: str, path: Path, options: Options, name: str) -> Any:
    blocks = mdif.read_blocks(text, path)
    names = {block.name.lower() for block in blocks}
    if any(one.startswith("xparam") or one == "phdmodeldata" for one in names):
        from .models.xnp import read_xnp

        options.only(("at", "draw"), path, "a model")
        return read_xnp(blocks, path, options, name)
    if any(one.startswith("cardiff") for one in names):
        raise InputError(f"{path} holds Cardiff coefficients for a simulator; to use that model in muf, save it as .nc")
    if not options.columns and any(map(network_sets.holds_network, blocks)):
        options.only(("unit", "at"), path, "an MDIF file of S-parameters")
        return network_sets.pick(network_sets.from_mdif(blocks, path, options), path, options)
    options.only(("unit", "at", "columns", "scale", "fundamental"), path, "an MDIF file of waves")
    return wave_mdif.read_waves(blocks, path, options)


def _with_covariance(text: str, path: Path, name: str, origin: str) -> SParameters:
    """A reflection with the 2 x 2 covariance of its parts. Such a table says nothing of other frequencies."""
    header = next((line for line in text.split("\n")[:100] if "cv[1" in line.lower()), None)
    if header:  # as METAS VNA Tools names them, with commas inside the names
        squeezed = header.lower().replace(" ", "")
        for old, place in _METAS_COLUMNS.items():
            squeezed = squeezed.replace(old, "cov_again" if old == "cv[1,2]" else _COLUMNS[place], 1)
        text = text.replace(header, squeezed, 1)
    table = read_table(path, _COLUMNS, text=text)
    freq_hz, order = table.by_frequency()
    gamma = table.complex_numbers("gamma")[order]
    var_re, cov, var_im = (table.numbers(column)[order] for column in _COLUMNS[3:])
    matrices = np.moveaxis(np.array([[var_re, cov], [cov, var_im]]), -1, 0)
    with located(str(path)):
        identity = f"definition:{digest(np.rint(freq_hz), gamma, matrices)}"
        value = from_covariance(name, gamma, matrices, origin=origin, id=identity)
    return SParameters.from_arrays(freq_hz, value, source=str(path))


def _read(kind: str, text: str, path: Path, options: Options, name: str, origin: str) -> Any:
    match kind:
        case "saved":
            from .netcdf import saved

            note_input(path)
            return saved.load(path)
        case "binary":
            return wnp.read_binary(read_bytes(path), path, options)
        case "meas":
            return meas.read_meas(text, path, options, lambda file: _member(file, options))
        case "sdatcv":
            return sdatcv.read_sdatcv(text, path, options, name, origin)
        case "citi":
            return network_sets.pick(network_sets.read_citi(text, path, options), path, options)
        case "pna":
            return network_sets.read_pna_csv(text, path, options)
        case "mdif":
            return _from_mdif(text, path, options, name)
        case "covariances":
            return _with_covariance(text, path, name, origin)
        case "wave table":
            found = wave_table.read_wave_table(path)
            return replace(found, a=found.a * options.scale, b=found.b * options.scale) if options.scale else found
    readers = {"wnp": wnp.read_wnp, "switch": wnp.read_switch, "touchstone": touchstone.read_touchstone}
    return readers[kind](text, path, options)


def _sniffed(path: Path) -> tuple[str, str]:
    """The format, and the text if its reader takes that."""
    if kind := _binary_format(path):
        return kind, ""
    text = read_text(path)
    kind = _text_format(text, path)
    if kind in ("sdatcv", "pna", "wnp", "switch"):  # a spreadsheet may quote every cell
        text = text.replace('"', " ")
    return kind, "" if kind == "wave table" else text


def _member(path: Path, options: Options) -> Any:
    """One of the files that a .meas lists."""
    kind, text = _sniffed(path)
    words, allowed = _FORMATS[kind]
    if kind not in ("binary", "wnp", "switch", "touchstone"):
        raise InputError(f"{path} is {words}; expected Touchstone, .wNp or .switch")
    options = replace(options, outside=(), draw=False)
    options.only(allowed, path, words)
    return _read(kind, text, path, options, "", "")


def read_any(path: Path, options: Options | None = None, name: str | None = None, origin: str = sdatcv.ORIGIN) -> Any:
    """What the file holds. `name` is for a model; with `origin`, it also heads a covariance in budgets."""
    path, options = as_stored(path), options or Options()
    kind, text = _sniffed(path)
    words, allowed = _FORMATS[kind]
    options.only(allowed, path, words)
    found = _read(kind, text, path, options, name or path.stem, origin)
    if "unit" in allowed:
        _check_unit(next(iter(found.values()), None) if isinstance(found, dict) else found, path)
    return found


def _check_unit(found: Any, path: Path) -> None:
    measured = isinstance(found, SParameters | WaveSweep | Waves)
    freq_hz = found.freq_hz if measured else np.asarray(found.fundamentals)
    if freq_hz.max() > _HIGHEST_HZ:
        doubt, unit = "say GHz and hold Hz", "Hz"
    elif 0 < freq_hz.max() < _LOWEST_HZ:
        doubt, unit = "hold GHz where Hz are expected", "GHz"
    else:
        return
    warn(
        f"{path} has frequencies of {grids.describe(freq_hz)}, which is implausible: does it {doubt}? "
        "If so, correct the file" + f', or read it with the option unit = "{unit}"' * measured
    )
