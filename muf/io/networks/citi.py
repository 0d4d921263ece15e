"""CITI files: packages of networks, each perhaps swept over further variables."""

import math
import re
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...engine import Array, InputError, Real, digest, normal, warn
from ...rf import grids
from ...rf.sparameters import SParameters
from ..backend import Format, Source, by_keyword
from ..files.limits import COLUMNS, POINTS
from ..parsing.numbers import floats, row_of_floats, split_numbers
from .impedances import warn_of_impedance
from .named_columns import ELEMENT, PORT_OHMS, complex_from, describe_place, made_distinct, network_from, select

_CITI_FORMS = {"RI": "ri", "MAGANGLE": "ma", "DBANGLE": "db"}
_UNCERTAINTY = re.compile(r"U(?:\[(\d{1,4}),(\d{1,4})\])?", re.IGNORECASE)


@dataclass
class _Package:
    """What follows one CITIFILE line: the count and values of each VAR, and the form and rows of each DATA.

    `constants` holds the last word of each CONSTANT and of each instrument's # line, by the word before it.
    """

    line: int
    name: str = ""
    counts: dict[str, int] = field(default_factory=dict)
    forms: dict[str, str] = field(default_factory=dict)
    axes: list[Real] = field(default_factory=list)
    data: list[list[tuple[int, str]]] = field(default_factory=list)
    constants: dict[str, str] = field(default_factory=dict)

    def number(self, name: str) -> float | None:
        try:
            return float(self.constants[name].replace(",", "."))
        except (KeyError, ValueError):
            return None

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
    lines = ((line, content) for line, content in stripped if content)
    for line, content in lines:
        words = content.replace(";", " ").split() or [""]
        word = words[0].upper()
        if word == "CITIFILE":
            packages.append(_Package(line))
        elif not packages or word == "COMMENT":
            continue
        elif word == "CONSTANT" or word.startswith("#"):
            if len(words) > 2:
                packages[-1].constants[words[-2].upper()] = words[-1]
        elif word == "NAME":
            packages[-1].name = " ".join(words[1:])
        elif word in ("VAR", "DATA"):
            packages[-1].declare(words, f"{path}, line {line}")
        elif word in ("BEGIN", "VAR_LIST_BEGIN", "SEG_LIST_BEGIN"):
            rows = []
            for row in lines:
                if row[1].upper() in ("END", "VAR_LIST_END", "SEG_LIST_END"):
                    break
                if row[1][0] != "#":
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
    return floats(tokens, [line for line, _ in rows for _ in range(2)], path, allow_lost=True).reshape(-1, 2)


def _with_uncertainty(
    network: SParameters, expanded: dict[str, Array], package: _Package, source: Source
) -> SParameters:
    """A data-based standard, whose columns U[i,j] hold an expanded uncertainty.

    The file says no more. So its size counts for the real and for the imaginary part, as one error at all frequencies.
    """
    factor = package.number("COVERAGEFACTOR")
    if "COVERAGEFACTOR" not in package.constants:
        factor = 1.0
        warn(f"{network.source} states no COVERAGEFACTOR, so its U counts as a standard uncertainty")
    if factor is None or not 0 < factor < math.inf:
        raise InputError(f"{network.source}: COVERAGEFACTOR is no positive number")
    u = np.full(network.s.shape, np.nan)
    for title, values in expanded.items():
        to, incident = (int(port) for port in re.findall(r"\d+", title) or (1, 1))
        if not (min(to, incident) > 0 and max(to, incident) <= network.ports and np.isfinite(values).all()):
            raise InputError(f"{network.source}: expected {title} to be finite, and the uncertainty of an S-parameter")
        u[:, to - 1, incident - 1] = np.abs(values) / factor
    if np.isnan(u).any():
        warn(f"{network.source} has a U for only some of its S-parameters, so the others count as exact")
    nominal, u = network.s.nominal, np.nan_to_num(u)
    if not u.any():
        return network
    identity = f"definition:{digest(np.rint(network.freq_hz), nominal.values, u)}"
    error = normal(
        source.name, xr.zeros_like(nominal), nominal.copy(data=u), origin=source.origin, id=identity, common="freq_hz"
    )
    return replace(network, s=network.s + error)


def _network(package: _Package, freq_hz: Real, columns: dict[str, Array], place: str, source: Source) -> SParameters:
    expanded = {title: values for title, values in columns.items() if _UNCERTAINTY.fullmatch(title)}
    network = network_from(freq_hz, {title: columns[title] for title in columns if title not in expanded}, place)
    numbers = {name: number for name in package.constants if (number := package.number(name)) is not None}
    warn_of_impedance(numbers, place, network.reference.ohms)
    if package.name.upper().startswith("FORMAT"):
        warn(f"{place} is named {package.name[:40]}, so it may hold the display's numbers, and not S-parameters")
    grid = network.freq_hz
    if (outside := (grid < numbers.get("STDFRQMIN", 0)) | (grid > numbers.get("STDFRQMAX", math.inf))).any():
        warn(f"{place}: by its STDFRQMIN and STDFRQMAX, the standard is not for use at {grids.bands(grid, outside)}")
    if not expanded:
        return network
    kept = np.searchsorted(freq_hz, grid)
    return _with_uncertainty(network, {title: values[kept] for title, values in expanded.items()}, package, source)


def _read(source: Source) -> SParameters | dict[str, SParameters]:
    text, path, options = source.text, source.path, source.options
    sweeps: list[tuple[dict[str, Any], _Package, Real, dict[str, Array]]] = []
    packages = _packages(text, path)
    for package in packages:
        names, shape = list(package.counts), tuple(package.counts.values())
        axis = next((at for at, name in enumerate(names) if name.lower() in ("freq", "frequency")), None)
        if axis is None and names:
            raise InputError(
                f"{path}, line {package.line}: it sweeps {', '.join(names)}; expected FREQ among the variables"
            )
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
                values: Array = complex_from(pairs[:, 0], pairs[:, 1], _CITI_FORMS[form])
            elif form == "MAG" and (_UNCERTAINTY.fullmatch(name) or PORT_OHMS.fullmatch(name)):
                values = floats([content.replace(",", ".") for _, content in rows], [line for line, _ in rows], path)
            elif any(pattern.fullmatch(name) for pattern in (ELEMENT, _UNCERTAINTY, PORT_OHMS)):
                raise InputError(f"{path}: {name} is in the format {form[:20]}; expected {', '.join(_CITI_FORMS)}")
            else:
                values = np.full(len(rows), np.nan)  # only its title is needed, to say that it is not used
            columns[name] = np.moveaxis(values.reshape(shape), axis, -1).reshape(-1, shape[axis])
        others = {
            name: values.tolist() for name, values in zip(names, package.axes, strict=True) if name != names[axis]
        }
        for at, point in enumerate(product(*others.values())):
            variables = ({"name": package.name} if len(packages) > 1 else {}) | dict(zip(others, point, strict=True))
            freq_hz = package.axes[axis] * options.hertz("hz")
            sweeps.append((variables, package, freq_hz, {name: values[at] for name, values in columns.items()}))
    networks = []
    for variables, (_, package, freq_hz, columns) in zip(
        made_distinct([sweep[0] for sweep in sweeps]), sweeps, strict=True
    ):
        network = _network(package, freq_hz, columns, describe_place(path, variables), source)
        warn_of_impedance(variables, path, network.reference.ohms)
        networks.append((variables, network))
    return select(networks, path, options)


FORMAT = Format(
    name="CITI",
    description="a CITI file",
    suffixes=(".cti", ".citi"),
    sniff=by_keyword(r"citifile\b"),
    read=_read,
    options=("unit", "at"),
)
