"""S-parameters in MDIF, one block for each point of a sweep."""

import re

from ...engine import warn
from ...rf.sparameters import SParameters
from ..backend import Format, Source, sniff_mdif
from ..parsing.mdif import Block
from ..parsing.options import Options
from .named_columns import complex_from, describe_place, made_distinct, matrix_elements, network_from, select
from .touchstone import parse_option_line

_PAIRED = re.compile(r"N(?:(\d)(\d)|(\d{1,4})_(\d{1,4}))X", re.IGNORECASE)


def _holds_network(block: Block) -> bool:
    single_trace = list(block.types.values()).count("complex") == 1  # only then is a bare S a one-port's
    named = {title: values for title, values in block.columns.items() if single_trace or len(title) > 1}
    return bool(matrix_elements(named)) or any(map(_PAIRED.fullmatch, block.columns))


def _from_block(block: Block, place: str, options: Options) -> SParameters:
    """A network from complex columns such as S[1,1], or from N11X and N11Y under Touchstone's option line."""
    title = next((name for name in block.columns if name.lower() in ("f", "freq", "frequency")), None)
    stated = block.numbers(title or next(iter(block.columns)), real=True)
    if block.options is None and matrix_elements(block.columns):
        numeric = {name: column for name, column in block.columns.items() if block.types[name] != "string"}
        return network_from(stated * options.hertz("hz"), numeric, place)
    line, text = block.options or (block.line, "")
    option_line = parse_option_line(block.path, line, re.sub(r"(?i)\bAC\s*\(|\)", " ", text))
    columns = {}
    for name in block.columns:
        if pair := _PAIRED.fullmatch(name):
            x, y = (block.numbers(name[:-1] + letter, real=True) for letter in "XY")
            columns[f"{option_line.parameter}[{pair[1] or pair[3]},{pair[2] or pair[4]}]"] = complex_from(
                x, y, option_line.form
            )
    if block.options is None or not columns or option_line.parameter != "s":
        raise block.error("needs an option line of S-parameters, such as '# GHz S RI R 50', with columns N11X, N11Y")
    return network_from(stated * options.hertz(option_line.unit), columns, place, option_line.ohms)


def _confirm(source: Source) -> bool:
    """The option `columns` names waves, so with it the file is never taken for S-parameters."""
    return not source.options.columns and any(map(_holds_network, source.blocks))


def _read(source: Source) -> SParameters | dict[str, SParameters]:
    blocks, path, options = source.blocks, source.path, source.options
    used = [block for block in blocks if _holds_network(block)]
    if others := [block for block in blocks if not _holds_network(block)]:
        warn(f"{path}, line {others[0].line}: {len(others)} block(s) such as {others[0].name[:40]} are not used")
    data_sets = made_distinct([block.variables for block in used])
    networks = [
        (variables, _from_block(block, describe_place(path, variables), options))
        for variables, block in zip(data_sets, used, strict=True)
    ]
    return select(networks, path, options)


FORMAT = Format(
    name="MDIF of networks",
    description="an MDIF file of S-parameters",
    suffixes=(".mdf", ".mdif"),
    sniff=sniff_mdif,
    confirm=_confirm,
    read=_read,
    options=("unit", "at"),
)
