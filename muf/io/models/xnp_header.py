"""What an .xnp file says around its coefficients: its ports, and the conditions that stand only in comments."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...engine import InputError, located, warn
from ...rf.reference import Reference
from ..backend import Source
from ..files.limits import PORTS
from ..parsing import values
from ..parsing.mdif import Block, check_alike

COLUMN = re.compile(r"(FB|S|T|FI|FV|XY|XZ)((?:_[0-9]{1,4})+)")
LARGE = re.compile(r"([GZ][MPXY]|A[MPN])_([0-9]{1,4})_([0-9]{1,4})")  # a load, or a large incident wave
CONDITION = re.compile(rf"{LARGE.pattern}|[VI]DC_[0-9]{{1,4}}|FUND_1")
_FIXED = re.compile(
    r"^[ \t]*![ \t]*(\w+) ?=([^\n(]{1,60}?)(?:\([^\n)]*\))?[ \t;,]+numpts ?= ?1\b", re.MULTILINE | re.IGNORECASE
)
_UNITS = {"F": "Hz", "V": "V", "I": "A", "Z": "ohm"}
_BLOCKS = ("xparamattributes", "xparamportdata", "xparamdata")


@dataclass(frozen=True)
class Header:
    """The first `rf_ports` of the `ports` carry waves, and have the `reference`. The others carry only DC."""

    ports: int
    rf_ports: int
    reference: Reference


def _fixed_conditions(source: Source, head: Block) -> dict[str, float]:
    """The conditions that no variable or column gives, from comments such as "! GM_2_1=0.5   NumPts=1"."""
    stated = {name.upper() for name in (*head.variables, *head.columns)}
    fixed = {}
    for name, text in _FIXED.findall(source.text[:200_000]):
        if CONDITION.fullmatch(name.upper()) and name.upper() not in stated:
            unit = "" if name[1] in "Pp" else _UNITS.get(name[0].upper(), "")
            with located(f"{source.path}, the comment on {name}"):
                fixed[name] = values.exact(text.strip(" \t[]"), unit)
    return fixed


def _renumbered(named: Mapping[str, Any], numbers: Mapping[int, int]) -> dict[str, Any]:
    """The variables or columns, with each port in their names given its new number."""

    def new_name(name: str) -> str:
        if not (COLUMN.fullmatch(name.upper()) or CONDITION.fullmatch(name.upper())) or name.upper() == "FUND_1":
            return name
        kind, *indices = name.split("_")
        for at in {"S": (0, 2), "T": (0, 2), "XY": (0, 1), "XZ": (0, 1)}.get(kind.upper(), (0,)):
            if at < len(indices):
                indices[at] = str(numbers.get(int(indices[at]), indices[at]))
        return "_".join([kind, *indices])

    return {new_name(name): value for name, value in named.items()}


def _port_count(head: Block) -> int:
    version, ports, tones = (head.numbers(name, True)[0] for name in ("Version", "NumPorts", "NumFundFreqs"))
    if not 2 <= version < 3 or tones != 1 or ports < 1 or not ports.is_integer():
        raise head.error(f"gives version {version:g}, {ports:g} ports and {tones:g} fundamentals; expected 2.0 and one")
    return PORTS.check(int(ports), head.path)


def _reference(listed: Block | None, ports: int, rf_ports: Sequence[int]) -> Reference:
    if listed is None:
        return Reference().at(50)
    numbers = listed.numbers("PortNumber", True)
    if sorted(numbers) != list(range(1, ports + 1)):
        raise listed.error(f"does not list each of the {ports} ports once")
    with located(f"{listed.path}, line {listed.line}"):
        return Reference().at(listed.numbers("RefZ0")[np.argsort(numbers)][np.array(rf_ports) - 1])


def _by_name(blocks: Sequence[Block], path: Path) -> dict[str, Block]:
    named = {block.name.lower(): block for block in blocks}
    if "phdmodeldata" in named:
        raise named["phdmodeldata"].error("is of the older PHDModelData format; export the model as version 2.0")
    if not {"xparamattributes", "xparamdata"} <= set(named):
        raise InputError(f"{path}: expected the blocks XParamAttributes and XParamData; is the file cut short?")
    for name, block in named.items():
        if name not in _BLOCKS:
            warn(f"{path}, line {block.line}: the block {block.name[:40]} is not used")
    for block in blocks:
        if (name := block.name.lower()) in _BLOCKS:
            block.refuse_lost()
        if name in _BLOCKS[:2] and str(block.columns) != str(named[name].columns):
            raise named[name].error(f"differs from the one on line {block.line}; expected one model in a file")
    return named


def read_header(source: Source) -> tuple[Header, list[Block]]:
    """The header, and the blocks of data: with all their conditions as variables, and the RF ports numbered first."""
    path, named = source.path, _by_name(source.blocks, source.path)
    ports = _port_count(named["xparamattributes"])
    data = [block for block in source.blocks if block.name.lower() == "xparamdata"]
    check_alike(data)
    for name in data[0].variables:
        if re.fullmatch(r"[A-Z]+_\d+_[\d_]+", name.upper()) and not CONDITION.fullmatch(name.upper()):
            warn(f"{path}: the variable {name[:40]} names a port and a harmonic, but is no known load or wave")
    if fixed := _fixed_conditions(source, data[0]):
        data = [replace(block, variables=block.variables | fixed) for block in data]
    with_waves = {int(wave[1]) for title in data[0].columns if (wave := re.match(r"FB_(\d{1,4})_", title.upper()))}
    if not (rf_ports := [port for port in range(1, ports + 1) if port in with_waves]):
        raise data[0].error("has no column of a large wave, such as FB_2_1")
    if rf_ports[0] != 1:
        raise data[0].error("has no FB_1_1; expected the drive at port 1")
    if rf_ports[-1] != len(rf_ports):
        order = [*rf_ports, *(port for port in range(1, ports + 1) if port not in rf_ports)]
        numbers = {port: number for number, port in enumerate(order, 1)}
        warn(f"{path}: ports that carry only DC come last here, so its ports {order} are numbered from 1")
        data = [
            replace(
                block,
                variables=_renumbered(block.variables, numbers),
                types=_renumbered(block.types, numbers),
                columns=_renumbered(block.columns, numbers),
            )
            for block in data
        ]
    return Header(ports, len(rf_ports), _reference(named.get("xparamportdata"), ports, rf_ports)), data
