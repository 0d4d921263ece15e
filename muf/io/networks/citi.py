"""CITI files: packages of networks, each perhaps swept over further variables."""

import math
import re
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ...engine import Array, InputError, Real
from ...rf.sparameters import SParameters
from ..backend import Format, Source, by_keyword
from ..files.limits import COLUMNS, POINTS
from ..parsing.numbers import floats, row_of_floats, split_numbers
from .named_columns import ELEMENT, complex_from, describe_place, made_distinct, network_from, select

_CITI_FORMS = {"RI": "ri", "MAGANGLE": "ma", "DBANGLE": "db"}


@dataclass
class _Package:
    """What follows one CITIFILE line: the count and values of each VAR, and the form and rows of each DATA."""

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
            ranges = [row_of_floats(content[3:], 3, path, at) for at, content in rows]  # SEG start stop points
            points = [segment[2] for segment in ranges]
            values = np.zeros(0)
            if all(number >= 1 and number.is_integer() for number in points) and sum(points) == count:
                values = np.concatenate([np.linspace(start, stop, int(number)) for start, stop, number in ranges])
        else:
            values = floats([content.replace(",", ".") for _, content in rows], [at for at, _ in rows], path)
        if len(values) != count:
            raise InputError(f"{path}, line {line}: this list does not hold the {count} values of {name}")
        self.axes.append(values)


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
        pair = [token.strip() for token in content.split(",")] if one_comma else split_numbers(content)
        if len(pair) != 2:
            raise InputError(f"{path}, line {line}: found {len(pair)} numbers; expected 2")
        tokens += pair
    return floats(tokens, [line for line, _ in rows for _ in range(2)], path).reshape(-1, 2)


def _read(source: Source) -> SParameters | dict[str, SParameters]:
    text, path, options = source.text, source.path, source.options
    sweeps: list[tuple[dict[str, Any], Real, dict[str, Array]]] = []
    packages = _packages(text, path)
    for package in packages:
        names, shape = list(package.counts), tuple(package.counts.values())
        axis = next((at for at, name in enumerate(names) if name.lower() in ("freq", "frequency")), None)
        if (
            axis is None
            or len(package.axes) < len(names)
            or len(package.data) != len(package.forms)
            or not package.forms
        ):
            raise InputError(
                f"{path}, line {package.line}: found {len(package.axes)} lists of values for the variables {names}, "
                f"and {len(package.data)} blocks for {len(package.forms)} DATA lines; expected one for each, with FREQ "
                "among the variables. Is the file cut short?"
            )
        columns = {}
        for (name, form), (start, *rows) in zip(package.forms.items(), package.data, strict=True):
            if len(rows) != math.prod(shape):
                raise InputError(f"{path}, line {start[0]}: {name} has {len(rows)} rows; expected {math.prod(shape)}")
            if form in _CITI_FORMS:
                pairs = _pairs(rows, path)
                values = complex_from(pairs[:, 0], pairs[:, 1], _CITI_FORMS[form])
                columns[name] = np.moveaxis(values.reshape(shape), axis, -1).reshape(-1, shape[axis])
            elif ELEMENT.fullmatch(name):
                raise InputError(f"{path}: {name} is in the format {form[:20]}; expected {', '.join(_CITI_FORMS)}")
        others = {
            name: values.tolist() for name, values in zip(names, package.axes, strict=True) if name != names[axis]
        }
        for at, point in enumerate(product(*others.values())):
            variables = ({"name": package.name} if len(packages) > 1 else {}) | dict(zip(others, point, strict=True))
            sweeps.append((variables, package.axes[axis], {name: values[at] for name, values in columns.items()}))
    networks = [
        (variables, network_from(stated * options.hertz("hz"), columns, describe_place(path, variables)))
        for variables, (_, stated, columns) in zip(made_distinct([sweep[0] for sweep in sweeps]), sweeps, strict=True)
    ]
    return select(networks, path, options)


FORMAT = Format(
    name="CITI",
    description="a CITI file",
    suffixes=(".cti", ".citi"),
    sniff=by_keyword(r"citifile\b"),
    read=_read,
    options=("unit", "at"),
)
