"""S-parameters from named columns: MDIF blocks, CITI packages and an analyser's CSV. One file may hold a sweep."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ...engine import Array, Complex, InputError, Real, warn
from ...rf import grids
from ...rf.readings import WaveSweep
from ...rf.sparameters import SParameters
from ..files.limits import COLUMNS, POINTS, PORTS
from ..parsing.mdif import Block, floats
from ..parsing.options import UNITS, Options, chosen, describe
from ..parsing.text import split_numbers
from . import touchstone

Sets = list[tuple[dict[str, Any], SParameters]]
_ELEMENT = re.compile(r"([SZYGH])(?:[\[(](\d{1,4}),(\d{1,4})[\])]|(\d)_?(\d))?", re.IGNORECASE)
_PAIRED = re.compile(r"N(?:(\d)(\d)|(\d{1,4})_(\d{1,4}))X", re.IGNORECASE)
_CITI_FORMS = {"RI": "ri", "MAGANGLE": "ma", "DBANGLE": "db"}


def _complex(first: Real, second: Real, form: str) -> Complex:
    if form == "ri":
        return first + 1j * second
    with np.errstate(all="ignore"):
        return (10 ** (first / 20) if form == "db" else first) * np.exp(1j * np.pi / 180 * second)


def _elements(columns: Mapping[str, Array]) -> dict[str, dict[tuple[int, int], Array]]:
    found: dict[str, dict[tuple[int, int], Array]] = {}
    for title, values in columns.items():
        if (name := _ELEMENT.fullmatch(title)) and values.dtype.kind == "c":
            to, source = (int(name[at] or name[at + 2] or 1) for at in (2, 3))
            found.setdefault(name[1].lower(), {})[to, source] = values
    return found


def _network(freq_hz: Real, columns: Mapping[str, Array], place: str, ohms: Sequence[complex] = (50,)) -> SParameters:
    """From the S-parameters among these columns; or else from Z, Y, H or G, in ohms and siemens."""
    found = _elements(columns)
    letter = next((one for one in "szyhg" if one in found), None)
    if letter is None:
        raise InputError(f"{place}: found {', '.join(list(columns)[:8])}; expected S-, Z- or Y-parameters")
    numbers = sorted({port for pair in found[letter] for port in pair})
    ports = PORTS.check(len(numbers), place)
    for to, source in product(numbers, numbers):
        if (to, source) not in found[letter]:
            raise InputError(f"{place}: {letter.upper()}[{to},{source}] is missing; expected the whole matrix")
    if numbers[-1] != ports:
        warn(f"{place}: its ports {numbers} are numbered from 1 here")
    matrix = np.array([[found[letter][to, source] for source in numbers] for to in numbers]).transpose(2, 0, 1)
    stated = {title.lower(): values for title, values in columns.items()}
    if len(ohms) not in (1, ports):
        raise InputError(f"{place}: found {len(ohms)} reference impedances for {ports} ports")
    each = np.broadcast_to(np.array(ohms, complex), (len(freq_hz), ports)).copy()
    for at, port in enumerate(numbers):
        each[:, at] = stated.get(f"portz[{port}]", each[:, at])
    if not (each.real > 0).all():
        raise InputError(f"{place}: a reference impedance has no positive real part")
    s = matrix if letter == "s" else touchstone.to_s(letter, matrix, each, place)
    if not np.isfinite(s).all():
        raise InputError(f"{place}: a value is too large to be an S-parameter")
    return SParameters.from_arrays(freq_hz, s, reference=touchstone.stated_reference(each), source=place)


def _place(path: Path, variables: Mapping[str, Any]) -> str:
    return f"{path} at {describe(variables)}" if variables else str(path)


def pick(sets: Sets, path: Path, options: Options) -> SParameters | dict[str, SParameters]:
    """The one network that `at` leaves, or else all of them under the values of their variables."""
    kept = [sets[place] for place in chosen([variables for variables, _ in sets], options.at, path)]
    return kept[0][1] if len(kept) == 1 else {describe(variables): network for variables, network in kept}


def _numbered(each: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Data sets that their variables do not tell apart get one that does."""
    if len({describe(one) for one in each}) == len(each):
        return each
    return [one | {"block": number} for number, one in enumerate(each, 1)]


# MDIF


def holds_network(block: Block) -> bool:
    alone = list(block.types.values()).count("complex") == 1  # only then is a bare S a one-port's
    named = {title: values for title, values in block.columns.items() if alone or len(title) > 1}
    return bool(_elements(named)) or any(map(_PAIRED.fullmatch, block.columns))


def _from_block(block: Block, place: str, options: Options) -> SParameters:
    title = next((one for one in block.columns if one.lower() in ("f", "freq", "frequency")), None)
    stated = block.numbers(title or next(iter(block.columns)), real=True)
    if block.options is None and _elements(block.columns):
        numeric = {name: one for name, one in block.columns.items() if block.types[name] != "string"}
        return _network(stated * options.hertz("hz"), numeric, place)
    line, text = block.options or (block.line, "")
    said = touchstone.option_line(block.path, line, re.sub(r"(?i)\bAC\s*\(|\)", " ", text))
    columns = {}
    for name in block.columns:
        if pair := _PAIRED.fullmatch(name):
            x, y = (block.numbers(name[:-1] + letter, real=True) for letter in "XY")
            columns[f"{said.parameter}[{pair[1] or pair[3]},{pair[2] or pair[4]}]"] = _complex(x, y, said.form)
    if block.options is None or not columns or said.parameter != "s":
        raise block.error("needs an option line of S-parameters, such as '# GHz S RI R 50', with columns N11X, N11Y")
    return _network(stated * options.hertz(said.unit), columns, place, said.ohms)


def from_mdif(blocks: Sequence[Block], path: Path, options: Options) -> Sets:
    used = [block for block in blocks if holds_network(block)]
    if others := [block for block in blocks if not holds_network(block)]:
        warn(f"{path}, line {others[0].line}: {len(others)} block(s) such as {others[0].name[:40]} are not used")
    each = _numbered([block.variables for block in used])
    return [(one, _from_block(block, _place(path, one), options)) for one, block in zip(each, used, strict=True)]


# CITI


@dataclass
class _Package:
    line: int
    name: str = ""
    counts: dict[str, int] = field(default_factory=dict)
    forms: dict[str, str] = field(default_factory=dict)
    axes: list[Real] = field(default_factory=list)
    data: list[list[tuple[int, str]]] = field(default_factory=list)

    def declare(self, words: list[str], place: str) -> None:
        if words[0].upper() == "DATA" and len(words) >= 3 and "".join(words[1:-1]) not in self.forms:
            self.forms["".join(words[1:-1])] = words[-1].upper()
            COLUMNS.check(len(self.forms), place)
        elif len(words) == 4 and re.fullmatch(r"[1-9][0-9]{0,17}", words[3]) and words[1] not in self.counts:
            self.counts[words[1]] = int(words[3])
            POINTS.check(math.prod(self.counts.values()), place)
            if len(self.counts) > 16:
                raise InputError(f"{place}: more than 16 variables")
        else:
            raise InputError(f"{place}: expected 'VAR name MAG count' or 'DATA name format', with each name once")

    def add_axis(self, rows: list[tuple[int, str]], segments: bool, path: Path, line: int) -> None:
        if len(self.axes) == len(self.counts):
            raise InputError(f"{path}, line {line}: found a list of values for which there is no VAR")
        name, count = list(self.counts.items())[len(self.axes)]
        if segments:
            ends = [_row(content[3:], 3, path, at) for at, content in rows]
            whole = all(one[2] >= 1 and one[2].is_integer() for one in ends) and sum(one[2] for one in ends) == count
            values = (
                np.concatenate([np.linspace(one[0], one[1], int(one[2])) for one in ends]) if whole else np.zeros(0)
            )
        else:
            values = floats([content.replace(",", ".") for _, content in rows], [at for at, _ in rows], path)
        if len(values) != count:
            raise InputError(f"{path}, line {line}: this list does not hold the {count} values of {name}")
        self.axes.append(values)


def _row(content: str, count: int, path: Path, line: int) -> Real:
    tokens = split_numbers(content)
    if len(tokens) != count:
        raise InputError(f"{path}, line {line}: found {len(tokens)} numbers; expected {count}")
    return floats(tokens, [line] * count, path)


def _packages(text: str, path: Path) -> list[_Package]:
    packages: list[_Package] = []
    stripped = ((line, whole.partition("!")[0].strip(" \t;,")) for line, whole in enumerate(text.split("\n"), 1))
    lines = ((line, content) for line, content in stripped if content and content[0] != "#")
    for line, content in lines:
        words = content.replace(";", " ").split() or [""]
        word = words[0].upper()
        if word == "CITIFILE":
            packages.append(_Package(line))
        elif not packages or word in ("COMMENT", "CONSTANT"):
            continue
        elif word == "NAME":
            packages[-1].name = " ".join(words[1:])
        elif word in ("VAR", "DATA"):
            packages[-1].declare(words, f"{path}, line {line}")
        elif word in ("BEGIN", "VAR_LIST_BEGIN", "SEG_LIST_BEGIN"):
            rows = []
            for row in lines:
                if row[1].upper() in ("END", "VAR_LIST_END", "SEG_LIST_END"):
                    break
                rows.append(row)
            else:
                raise InputError(f"{path}, line {line}: this {word} has no end; is the file cut short?")
            if word == "BEGIN":
                packages[-1].data.append([(line, ""), *rows])
            else:
                packages[-1].add_axis(rows, word.startswith("SEG"), path, line)
        else:
            raise InputError(f"{path}, line {line}: found '{content[:40]}'; expected a keyword of CITI")
    if not packages:
        raise InputError(f"{path}: found no line that starts with CITIFILE")
    return packages


def _pairs(rows: list[tuple[int, str]], path: Path) -> Real:
    tokens = []
    for line, content in rows:
        one_comma = content.count(",") == 1 and ";" not in content and "\t" not in content
        pair = [one.strip() for one in content.split(",")] if one_comma else split_numbers(content)
        if len(pair) != 2:
            raise InputError(f"{path}, line {line}: found {len(pair)} numbers; expected 2")
        tokens += pair
    return floats(tokens, [line for line, _ in rows for _ in range(2)], path).reshape(-1, 2)


def read_citi(text: str, path: Path, options: Options) -> Sets:
    found: list[tuple[dict[str, Any], Real, dict[str, Array]]] = []
    packages = _packages(text, path)
    for one in packages:
        names, shape = list(one.counts), tuple(one.counts.values())
        axis = next((at for at, name in enumerate(names) if name.lower() in ("freq", "frequency")), None)
        if axis is None or len(one.axes) < len(names) or len(one.data) != len(one.forms) or not one.forms:
            raise InputError(
                f"{path}, line {one.line}: found {len(one.axes)} lists of values for the variables {names}, and "
                f"{len(one.data)} blocks for {len(one.forms)} DATA lines; expected one for each, with FREQ among the "
                "variables. Is the file cut short?"
            )
        columns = {}
        for (name, form), (start, *rows) in zip(one.forms.items(), one.data, strict=True):
            if len(rows) != math.prod(shape):
                raise InputError(f"{path}, line {start[0]}: {name} has {len(rows)} rows; expected {math.prod(shape)}")
            if form in _CITI_FORMS:
                pairs = _pairs(rows, path)
                values = _complex(pairs[:, 0], pairs[:, 1], _CITI_FORMS[form])
                columns[name] = np.moveaxis(values.reshape(shape), axis, -1).reshape(-1, shape[axis])
            elif _ELEMENT.fullmatch(name):
                raise InputError(f"{path}: {name} is in the format {form[:20]}; expected {', '.join(_CITI_FORMS)}")
        others = {name: values.tolist() for name, values in zip(names, one.axes, strict=True) if name != names[axis]}
        for at, point in enumerate(product(*others.values())):
            variables = ({"name": one.name} if len(packages) > 1 else {}) | dict(zip(others, point, strict=True))
            found.append((variables, one.axes[axis], {name: values[at] for name, values in columns.items()}))
    return [
        (variables, _network(stated * options.hertz("hz"), columns, _place(path, variables)))
        for variables, (_, stated, columns) in zip(_numbered([one[0] for one in found]), found, strict=True)
    ]


# The CSV of Keysight's PNA


def read_pna_csv(text: str, path: Path, options: Options) -> SParameters | WaveSweep:
    """S-parameters; or one port's receivers, such as "A,1" and "R1,1"."""
    lines = [(line, whole.strip(" \t;,")) for line, whole in enumerate(text.split("\n"), 1)]
    lines = [(line, content) for line, content in lines if content and content[0] != "!"]
    marks = [at for at, (_, content) in enumerate(lines) if re.match(r"(BEGIN|END)\b", content, re.IGNORECASE)]
    if len(marks) != 2 or marks[1] - marks[0] < 3:
        raise InputError(f"{path}: expected one channel's data between BEGIN and END; is the file cut short?")
    (line, header), *rows = lines[marks[0] + 1 : marks[1]]
    COLUMNS.check(header.count("("), path)
    split = (one.partition("(") for one in header.split(")")[:-1])
    titles = [(name.strip(",; \t").upper(), form.lower()) for name, _, form in split]
    forms = {("real", "imag"): "ri", ("db", "deg"): "db", ("mag", "deg"): "ma"}
    pairs = list(zip(titles[1::2], titles[2::2], strict=False))
    if len(titles) % 2 == 0 or titles[0][1] not in UNITS or any(
        one[0] != two[0] or (one[1], two[1]) not in forms for one, two in pairs
    ):  # fmt: skip
        raise InputError(f"{path}, line {line}: expected Freq(Hz), then each trace as (REAL),(IMAG) or (DB),(DEG)")
    values = np.array([_row(content, len(titles), path, at) for at, content in rows])
    freq_hz = values[:, 0] * options.hertz(titles[0][1])
    columns = {
        one[0]: _complex(values[:, 2 * at + 1], values[:, 2 * at + 2], forms[one[1], two[1]])
        for at, (one, two) in enumerate(pairs)
    }
    for a, b in (("R1,1", "A,1"), ("R2,2", "B,2")):
        if set(columns) == {a, b}:
            grids.check_rising(freq_hz, str(path))
            return WaveSweep(freq_hz, columns[a][:, None, None], columns[b][:, None, None], str(path))
    return _network(freq_hz, columns, str(path))
