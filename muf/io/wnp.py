"""Raw waves of a sweep, .w1p and .w2p: GHz, then for each driven port and each port, Re a, Im a, Re b, Im b."""

import re
from pathlib import Path

import numpy as np

from ..engine.arrays import from_pairs
from ..engine.errors import InputError, warn
from ..rf.readings import WaveSweep
from .text import NumberLine, check_last_number, number, read_text, split_numbers


def ports_in_name(path: Path) -> int | None:
    found = re.fullmatch(r"\.w([12])p", path.suffix.lower())
    return int(found[1]) if found else None


def read_wnp(path: Path, ports: int) -> WaveSweep:
    text, width = read_text(path), 1 + 4 * ports**2
    rows = []
    for line, whole in enumerate(text.split("\n"), 1):
        content = whole.partition("!")[0].strip()
        if content.startswith("#") and re.search(r"\b([km]?hz|ma|db)\b", content.lower()):
            raise InputError(f"{path}, line {line}: found '{content[:40]}'; this format is in GHz, real and imaginary")
        if not content.startswith("#") and (tokens := split_numbers(content)):
            rows.append(NumberLine(line, tokens))
    if not rows:
        raise InputError(f"{path}: the file holds no data, only a header")
    values = np.empty((len(rows), width))
    for place, row in enumerate(rows):
        numbers = [number(token, path, row.line) for token in row.tokens]
        if len(numbers) != width:
            cut = "; is the file cut short?" if row is rows[-1] and len(numbers) < width else ""
            raise InputError(f"{path}, line {row.line}: found {len(numbers)} numbers; expected {width}{cut}")
        if not (0 <= numbers[0] < 1e200 and (place == 0 or numbers[0] > values[place - 1, 0])):
            raise InputError(f"{path}, line {row.line}: the frequency is {row.tokens[0]}; expected rising frequencies")
        values[place] = numbers
    check_last_number(path, text, [row.tokens[-1] for row in rows], rows[-1].line)
    bad = ~np.isfinite(values).all(axis=1)
    if bad.any():
        warn(f"{path}, line {rows[bad.argmax()].line}: a reading is not a number; {bad.sum()} frequencies are lost")
    pairs = np.where(np.isfinite(values), values, np.nan)[:, 1:].reshape(len(rows), ports, ports, 2, 2)
    waves = from_pairs(pairs).swapaxes(1, 2)
    with np.errstate(all="ignore"):
        undriven = np.linalg.det(np.nan_to_num(waves[..., 0])) == 0
    if (undriven := undriven & ~bad).any():
        warn(
            f"{path}, line {rows[undriven.argmax()].line}: the incident waves do not drive each port in turn; "
            f"{undriven.sum()} frequencies are lost"
        )
    return WaveSweep(values[:, 0] * 1e9, waves[..., 0], waves[..., 1], str(path))
