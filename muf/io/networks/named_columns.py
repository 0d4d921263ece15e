"""S-parameters from named columns, for MDIF, CITI and an analyser's CSV. One file may hold a sweep."""

import re
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ...engine import Array, Complex, InputError, Real, warn
from ...rf.sparameters import SParameters
from ..files.limits import PORTS
from ..parsing.options import Options, describe, positions_at
from .impedances import stated_reference, to_s

Sets = list[tuple[dict[str, Any], SParameters]]
ELEMENT = re.compile(r"([SZYGH])(?:[\[(](\d{1,4}),(\d{1,4})[\])]|(\d)_?(\d))?", re.IGNORECASE)


def complex_from(first: Real, second: Real, form: str) -> Complex:
    """Complex values from Re and Im ("ri"), or from a size ("ma") or dB ("db") and an angle in degrees."""
    if form == "ri":
        return first + 1j * second
    with np.errstate(all="ignore"):
        return (10 ** (first / 20) if form == "db" else first) * np.exp(1j * np.pi / 180 * second)


def matrix_elements(columns: Mapping[str, Array]) -> dict[str, dict[tuple[int, int], Array]]:
    """The complex columns with titles such as S[2,1] or Y21, by their letter and then by their two ports."""
    matrices: dict[str, dict[tuple[int, int], Array]] = {}
    for title, values in columns.items():
        if (name := ELEMENT.fullmatch(title)) and values.dtype.kind == "c":
            to, source = (int(name[at] or name[at + 2] or 1) for at in (2, 3))
            matrices.setdefault(name[1].lower(), {})[to, source] = values
    return matrices


def network_from(
    freq_hz: Real, columns: Mapping[str, Array], place: str, ohms: Sequence[complex] = (50,)
) -> SParameters:
    """A network from the S-parameters among these columns; or else from Z, Y, H or G, in ohms and siemens."""
    matrices = matrix_elements(columns)
    letter = next((kind for kind in "szyhg" if kind in matrices), None)
    if letter is None:
        raise InputError(f"{place}: found {', '.join(list(columns)[:8])}; expected S-, Z- or Y-parameters")
    numbers = sorted({port for pair in matrices[letter] for port in pair})
    ports = PORTS.check(len(numbers), place)
    for to, source in product(numbers, numbers):
        if (to, source) not in matrices[letter]:
            raise InputError(f"{place}: {letter.upper()}[{to},{source}] is missing; expected the whole matrix")
    if numbers[-1] != ports:
        warn(f"{place}: its ports {numbers} are numbered from 1 here")
    matrix = np.array([[matrices[letter][to, source] for source in numbers] for to in numbers]).transpose(2, 0, 1)
    stated = {title.lower(): values for title, values in columns.items()}
    if len(ohms) not in (1, ports):
        raise InputError(f"{place}: found {len(ohms)} reference impedances for {ports} ports")
    impedances = np.broadcast_to(np.array(ohms, complex), (len(freq_hz), ports)).copy()
    for at, port in enumerate(numbers):
        impedances[:, at] = stated.get(f"portz[{port}]", impedances[:, at])
    if not (impedances.real > 0).all():
        raise InputError(f"{place}: a reference impedance has no positive real part")
    s = matrix if letter == "s" else to_s(letter, matrix, impedances, place)
    if not np.isfinite(s).all():
        raise InputError(f"{place}: a value is too large to be an S-parameter")
    return SParameters.from_arrays(freq_hz, s, reference=stated_reference(impedances), source=place)


def describe_place(path: Path, variables: Mapping[str, Any]) -> str:
    return f"{path} at {describe(variables)}" if variables else str(path)


def select(sets: Sets, path: Path, options: Options) -> SParameters | dict[str, SParameters]:
    """The one network that `at` leaves, or else all of them under the values of their variables."""
    kept = [sets[place] for place in positions_at([variables for variables, _ in sets], options.at, path)]
    return kept[0][1] if len(kept) == 1 else {describe(variables): network for variables, network in kept}


def made_distinct(data_sets: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The variables of each data set, with one more, `block`, if they do not tell the sets apart."""
    if len({describe(variables) for variables in data_sets}) == len(data_sets):
        return data_sets
    return [variables | {"block": number} for number, variables in enumerate(data_sets, 1)]
