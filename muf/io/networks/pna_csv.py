"""The CSV files of Keysight's PNA."""

import re

import numpy as np

from ...engine import InputError
from ...rf import grids
from ...rf.readings import WaveSweep
from ...rf.sparameters import SParameters
from ..backend import Format, Source, by_keyword
from ..files.limits import COLUMNS
from ..parsing.numbers import row_of_floats
from ..parsing.options import UNITS
from .named_columns import complex_from, network_from


def _read(source: Source) -> SParameters | WaveSweep:
    """S-parameters; or one port's receivers, such as "A,1" and "R1,1"."""
    text, path, options = source.unquoted_text, source.path, source.options
    lines = [(line, whole.strip(" \t;,")) for line, whole in enumerate(text.split("\n"), 1)]
    lines = [(line, content) for line, content in lines if content and content[0] != "!"]
    marks = [at for at, (_, content) in enumerate(lines) if re.match(r"(BEGIN|END)\b", content, re.IGNORECASE)]
    if len(marks) != 2 or marks[1] - marks[0] < 3:
        raise InputError(f"{path}: expected one channel's data between BEGIN and END; is the file cut short?")
    (line, header), *rows = lines[marks[0] + 1 : marks[1]]
    COLUMNS.check(header.count("("), path)
    split = (title.partition("(") for title in header.split(")")[:-1])
    titles = [(name.strip(",; \t").upper(), form.lower()) for name, _, form in split]
    forms = {("real", "imag"): "ri", ("db", "deg"): "db", ("mag", "deg"): "ma"}
    pairs = list(zip(titles[1::2], titles[2::2], strict=False))
    paired = all(first[0] == second[0] and (first[1], second[1]) in forms for first, second in pairs)
    if len(titles) % 2 == 0 or titles[0][1] not in UNITS or not paired:
        raise InputError(f"{path}, line {line}: expected Freq(Hz), then each trace as (REAL),(IMAG) or (DB),(DEG)")
    values = np.array([row_of_floats(content, len(titles), path, at) for at, content in rows])
    freq_hz = values[:, 0] * options.hertz(titles[0][1])
    columns = {
        name: complex_from(values[:, 2 * at + 1], values[:, 2 * at + 2], forms[first_unit, second_unit])
        for at, ((name, first_unit), (_, second_unit)) in enumerate(pairs)
    }
    for a, b in (("R1,1", "A,1"), ("R2,2", "B,2")):
        if set(columns) == {a, b}:
            grids.check_rising(freq_hz, str(path))
            return WaveSweep(freq_hz, columns[a][:, None, None], columns[b][:, None, None], str(path))
    return network_from(freq_hz, columns, str(path))


FORMAT = Format(
    name="a Keysight PNA's CSV",
    description="an analyser's CSV file",
    suffixes=(".csv",),
    sniff=by_keyword(r"begin\s+ch\d+_data\W*$"),
    read=_read,
    options=("unit",),
)
