"""Reading X-parameters from Keysight's .xnp files, version 2.0, alone or stacked under MCindx and CVindx."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...engine import Array, Complex, InputError, Quantity, Real, apply, as_pairs, digest, located, warn
from ...models.tabulated.families.load_dependent import fit_load_dependent_x
from ...models.tabulated.families.xparameters import XParameters
from ...models.tabulated.load_model import LoadModel
from ...models.wave_data import suffixes
from ...rf.power import dbm_from_wave
from ...rf.reference import Reference
from ...rf.waves import Waves
from ..backend import Format, Source, Writer, sniff_mdif
from ..exchange.perturbed import Copy, Notes, put_together
from ..files.limits import COLUMNS, HARMONICS, VALUES
from ..parsing.mdif import Block
from ..parsing.options import describe, positions_at
from .model_mdif import write_xnp
from .xnp_header import COLUMN, CONDITION, LARGE, Header, read_header

_INDICES = {"FB": 2, "S": 4, "T": 4, "FI": 1, "FV": 1, "XY": 3, "XZ": 3}
_TONE = 0.02  # of the drive: the small waves by which a table of loads is handed to the fit


@dataclass(frozen=True)
class _Layout:
    """One operating point as a row: its coefficients (term, output), its drive and its supplies' voltages."""

    harmonics: int
    ports: int
    inputs: tuple[tuple[int, int], ...]  # port and harmonic
    supplies: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return 1 + 2 * len(self.inputs), 2 * self.harmonics * self.ports + len(self.supplies)

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def waves(self) -> list[tuple[int, int]]:
        return [(port, harmonic) for harmonic in range(1, self.harmonics + 1) for port in range(1, self.ports + 1)]


def _layout(head: Block, header: Header) -> _Layout:
    """The harmonics, inputs and supplies of the model, from the titles of its columns."""
    indices: dict[str, set[tuple[int, ...]]] = {kind: set() for kind in _INDICES}
    ports = header.rf_ports
    for title in head.columns:
        if name := COLUMN.fullmatch(title.upper()):
            numbers = tuple(map(int, name[2][1:].split("_")))
            if len(numbers) != _INDICES[name[1]] or numbers[0] > header.ports or not all(numbers):
                raise head.error(f"has the column {title}; expected one fundamental, and {header.ports} ports")
            indices[name[1]].add(numbers)
        elif not CONDITION.fullmatch(title.upper()):
            warn(f"{head.path}, line {head.line}: the column {title[:40]} is not used")
    if indices["XZ"]:
        warn(f"{head.path}: the XZ columns are not used, so the voltage of a current source follows the drive alone")
    harmonics = HARMONICS.check(max(index[1] for index in indices["FB"]), head.path)
    COLUMNS.check(harmonics * ports, head.path)
    inputs = {(index[-2], index[-1]) for kind in ("S", "T", "XY") for index in indices[kind]} - {(1, 1)}
    outputs = {index[:2] for kind in "ST" for index in indices[kind]}
    if any(port > ports or harmonic > harmonics for port, harmonic in inputs | outputs):
        raise head.error(f"has small-signal columns beyond its {ports} ports and {harmonics} harmonics")
    supplies = sorted({index[0] for kind in ("FI", "FV") for index in indices[kind]})
    if spare := sorted({index[0] for index in indices["XY"]} - {index[0] for index in indices["FI"]}):
        warn(f"{head.path}: the XY columns of port {spare[0]} belong to no current, as there is no FI_{spare[0]}")
    return _Layout(harmonics, ports, tuple(sorted(inputs, key=lambda index: index[::-1])), tuple(supplies))


class _Values:
    """A block's variables and columns alike, by their names in capitals."""

    def __init__(self, block: Block) -> None:
        self.block, self.count = block, len(next(iter(block.columns.values())))
        self.by_name = {name.upper(): np.full(self.count, value) for name, value in block.variables.items()}
        self.by_name |= {name.upper(): column for name, column in block.columns.items()}

    def __call__(self, name: str, real: bool = False) -> Array:
        values = self.by_name.get(name)
        if values is None or values.dtype.kind not in ("fi" if real else "c"):
            raise self.block.error(f"has no {'real' if real else 'complex'} {name}")
        return values


def _rows(value: _Values, layout: _Layout) -> Real:
    """A block's operating points as rows of the `layout`.

    S a + T conj(a) is (S + T) Re(a) + j (S - T) Im(a), and the rows hold these factors of Re(a) and Im(a).
    """
    table = np.zeros((value.count, *layout.shape))
    volts = np.zeros((value.count, len(layout.supplies)))
    for at, (port, harmonic) in enumerate(layout.waves):
        table[:, 0, 2 * at : 2 * at + 2] = as_pairs(value(f"FB_{port}_{harmonic}"))
        for term, (source, tone) in enumerate(layout.inputs):
            s, t = (value(f"{letter}_{port}_{harmonic}_{source}_{tone}") for letter in "ST")
            table[:, 2 * term + 1 : 2 * term + 3, 2 * at : 2 * at + 2] = as_pairs(np.stack([s + t, 1j * (s - t)], 1))
    for at, port in enumerate(layout.supplies):
        output = 2 * len(layout.waves) + at
        forced = f"FI_{port}" not in value.by_name
        table[:, 0, output] = value(f"IDC_{port}" if forced else f"FI_{port}", real=True)
        volts[:, at] = value(f"FV_{port}" if forced else f"VDC_{port}", real=True)
        for term, (source, tone) in enumerate(layout.inputs):
            if f"XY_{port}_{source}_{tone}" in value.by_name:
                table[:, 2 * term + 1 : 2 * term + 3, output] = as_pairs(value(f"XY_{port}_{source}_{tone}").conj())
    if "volts" in value.block.notes:
        try:
            volts = np.array(json.loads(value.block.notes["volts"]), float).reshape(volts.shape)
        except (ValueError, TypeError, RecursionError):
            raise value.block.error("has damaged notes of muf's before it") from None
    return np.column_stack([table.reshape(value.count, -1), value("AN_1_1", real=True), volts])


def _complex_value(value: _Values, letter: str, end: str) -> Complex | None:
    """A load that is given as X and Y, or as M and P in degrees. Its `letter` is G for a reflection, or Z for ohms."""
    if {f"{letter}X{end}", f"{letter}Y{end}"} & value.by_name.keys():
        return value(f"{letter}X{end}", True) + 1j * value(f"{letter}Y{end}", True)
    if {f"{letter}M{end}", f"{letter}P{end}"} & value.by_name.keys():
        size = value(f"{letter}M{end}", True)
        return size * np.exp(1j * np.radians(value(f"{letter}P{end}", True))) if size.any() else size + 0j
    return None


def _large_waves(value: _Values, layout: _Layout, ohms: Complex) -> Complex:
    """The incident waves (row, input), besides the drive, about which each row is linearised."""
    waves = np.zeros((value.count, len(layout.inputs)), complex)
    stated = (match for name in value.by_name if (match := LARGE.fullmatch(name)))
    for port, harmonic in sorted({(int(match[2]), int(match[3])) for match in stated} - {(1, 1)}):
        end = f"_{port}_{harmonic}"
        gamma, load = _complex_value(value, "G", end), _complex_value(value, "Z", end)
        if gamma is None and load is not None and 0 < port <= layout.ports:
            gamma = (load - ohms[port - 1]) / (load + ohms[port - 1].conjugate())
        if (gamma is not None or load is not None) and (port, harmonic) not in layout.waves:
            continue  # it ends a wave that the model does not have
        if gamma is not None:
            wave = gamma * value(f"FB{end}")
        else:
            size = value(f"AN{end}" if f"AN{end}" in value.by_name else f"AM{end}", True)
            wave = size * np.exp(1j * np.radians(value(f"AP{end}", True)))
        if (port, harmonic) in layout.inputs:
            waves[:, layout.inputs.index((port, harmonic))] = wave
        elif wave.any():
            raise value.block.error(f"has a large wave at port {port}, harmonic {harmonic}, but no S and T for it")
    return waves


def _model_rows(blocks: Sequence[Block], layout: _Layout, ohms: Complex) -> tuple[Real, Complex, list[dict[str, Any]]]:
    """One model's rows, made linear about zero incident waves; their large waves; and the variables of each row."""
    values = [_Values(block) for block in blocks]
    VALUES.check(sum(block_values.count for block_values in values) * layout.size, blocks[0].path)
    rows = np.concatenate([_rows(block_values, layout) for block_values in values])
    large = np.concatenate([_large_waves(block_values, layout, ohms) for block_values in values])
    table = rows[:, : layout.size].reshape(len(rows), *layout.shape)
    rows[:, : layout.shape[1]] -= np.einsum("pt,pto->po", as_pairs(large).reshape(len(rows), -1), table[:, 1:])
    marks = []
    for block, block_values in zip(blocks, values, strict=True):
        block_values("FUND_1", real=True)  # refuses a block that states no fundamental
        swept = [title for title in block.columns if CONDITION.fullmatch(title.upper())]
        for row in range(block_values.count):
            named = block.variables | {title: block.columns[title][row].item() for title in swept}
            marks.append({k: v for k, v in named.items() if k.upper() not in ("AN_1_1", "MCINDX", "CVINDX")})
    return rows, large, marks


def _stacks(blocks: Sequence[Block]) -> dict[tuple[Any, Any], list[Block]]:
    """The blocks of each model in the file, by its MCindx and CVindx. The nominal model has (0, 0)."""
    stacks: dict[tuple[Any, Any], list[Block]] = {}
    for block in blocks:
        named = {name.upper(): value for name, value in block.variables.items()}
        key = named.get("MCINDX", 0), named.get("CVINDX", 0)
        if all(key) or not all(isinstance(index, int | float) and index >= 0 for index in key):
            raise block.error(f"has MCindx {key[0]} and CVindx {key[1]}; expected counts, of which one is 0")
        stacks.setdefault(key, []).append(block)
    if (0, 0) not in stacks:
        raise blocks[0].error("starts a stack of models with no nominal one, which has MCindx and CVindx 0")
    if sorted(key[0] for key in stacks if key[0]) != list(range(1, sum(bool(key[0]) for key in stacks) + 1)):
        raise blocks[0].error("starts a stack whose MCindx has gaps; samples pair by their number")
    return dict(sorted(stacks.items()))


def _confirm(source: Source) -> bool:
    return any(
        block.name.lower().startswith("xparam") or block.name.lower() == "phdmodeldata" for block in source.blocks
    )


def _read(source: Source) -> XParameters | LoadModel:
    blocks, path, options, name = source.blocks, source.path, source.options, source.name
    header, data = read_header(source)
    ports, reference = header.rf_ports, header.reference
    layout, stacks = _layout(data[0], header), _stacks(data)
    ohms = np.broadcast_to(np.array(reference.ohms, complex), ports)
    notes = Notes.parse(blocks[0].notes.get("notes"), path)
    rows, large, marks = _model_rows(stacks.pop((0, 0)), layout, ohms)
    copies, samples, content = [], [], digest(rows)
    for (sample, mechanism), stacked in stacks.items():
        other, _, other_marks = _model_rows(stacked, layout, ohms)
        if _sweep_marks(other_marks) != _sweep_marks(marks):
            raise stacked[0].error("starts a model with other operating points than the nominal one; is it cut short?")
        if sample:
            samples.append(other)
        elif "identity" in stacked[0].notes:
            copies.append(Copy(stacked[0].notes["identity"].replace("\\u0020", " "), other))
        else:
            copies.append(Copy(f"{content} CVindx {mechanism:g}", other, f"{name} CVindx {mechanism:g}"))
    table = put_together(xr.DataArray(rows, dims=("point", "entry")), copies, samples, notes, path, options.draw)
    at = {"fund_1" if key == "freq_hz" else key: value for key, value in options.at.items()}
    between = _between_blocks(marks, at)
    kept = positions_at(marks, {key: value for key, value in at.items() if key not in between}, path)
    wanted = dict(between.values())
    labels, loads = _labels([marks[place] for place in kept], path)
    drive = rows[kept, layout.size]
    if not ((drive > 0).all() and (labels["freq_hz"] > 0).all()):
        raise InputError(f"{path}: expected positive values of AN_1_1, in sqrt(W), and of fund_1")
    reference = notes.reference or reference
    if loads:
        return _fit_to_loads(table.isel(point=kept), large[kept], labels, layout, name, reference, path).at(**wanted)
    order = np.lexsort([drive, *reversed(labels.values())])
    if len({(*(label[at] for label in labels.values()), drive[at]) for at in order}) < len(order):
        raise InputError(f"{path}: a value of AN_1_1 is there twice under the same variables")
    coords = {
        key: ("point", label[order]) for key, label in (labels | {"a11_dbm": np.round(dbm_from_wave(drive), 6)}).items()
    }
    table = table.isel(point=np.array(kept)[order]).assign_coords(coords)
    places = xr.DataArray(np.arange(layout.size).reshape(layout.shape), dims=("term", "output"))
    volts = table.isel(entry=slice(layout.size + 1, None)).rename(entry="supply")
    return XParameters(
        coefficients=table.isel(entry=places),
        drive=table.isel(entry=layout.size),
        v_dc=volts.assign_coords(supply=np.array(layout.supplies, int)),
        harmonics=layout.harmonics,
        ports=ports,
        name=name,
        reference=reference,
        biases=tuple(key for key in labels if key != "freq_hz"),
        inputs=tuple(f"A{port}{harmonic}" for port, harmonic in layout.inputs),
    ).at(**wanted)


def _between_blocks(marks: Sequence[dict[str, Any]], at: Mapping[str, Any]) -> dict[str, tuple[str, float]]:
    """For each key of `at` whose number lies between the blocks' values: the model's label for it, and that number."""
    titles = {title.lower(): title for title in marks[0] if not LARGE.fullmatch(title.upper())}
    between = {}
    for key, value in at.items():
        if (title := titles.get(key.lower())) and isinstance(value, int | float):
            values = np.array([variables[title] for variables in marks])
            within = values.dtype.kind in "fi" and values.min() < value < values.max()
            if within and not np.isclose(values, value, rtol=1e-9, atol=0).any():
                between[key] = "freq_hz" if key.lower() == "fund_1" else title, value
    return between


def _sweep_marks(marks: Sequence[dict[str, Any]]) -> list[list[Any]]:
    """What the models of a stack share. Their measured voltages and loads may differ."""
    return [[value for key, value in variables.items() if key.lower() == "fund_1"] for variables in marks]


def _labels(marks: Sequence[dict[str, Any]], path: Path) -> tuple[dict[str, Array], bool]:
    """The fundamental and the variables that mark a bias; and whether a load is swept."""
    labels, loads = {}, False
    for key in sorted(marks[0], key=lambda key: key.lower() != "fund_1"):
        values = np.array([variables[key] for variables in marks])
        varies = (values != values[0]).any()
        if key.lower() == "fund_1":
            labels["freq_hz"] = values.astype(float)
        elif varies and LARGE.fullmatch(key.upper()):
            loads = True
        elif varies and (values.dtype.kind == "c" or key in ("point", "entry", "term", "output", "supply", "freq_hz")):
            raise InputError(f"{path}: {describe({key: values[0].item()})} cannot mark a bias; choose one with `at`")
        elif varies:
            labels[key] = values
    return labels, loads


def _responses(layout: _Layout, columns: Real, rows: Real) -> tuple[Complex, Real, Real]:
    """b (..., harmonic, port), v_dc and i_dc, for the columns (..., term) of some incident waves."""
    outputs = (columns[..., None, :] @ rows[..., : layout.size].reshape(*rows.shape[:-1], *layout.shape))[..., 0, :]
    count = 2 * len(layout.waves)
    b = outputs[..., :count:2] + 1j * outputs[..., 1:count:2]
    return b.reshape(*b.shape[:-1], layout.harmonics, layout.ports), rows[..., layout.size + 1 :], outputs[..., count:]


def _fit_to_loads(
    table: Quantity,
    large: Complex,
    labels: dict[str, Array],
    layout: _Layout,
    name: str,
    reference: Reference,
    path: Path,
) -> LoadModel:
    """A table over loads becomes muf's own load-dependent model, by a fit to the waves that its rows give."""
    drive, count = table.nominal.values[:, layout.size], len(layout.inputs)
    tones = np.concatenate([np.zeros((1, count)), *(np.eye(count) * turn for turn in (1, 1j, -1, -1j))])
    point = np.arange(len(drive)).repeat(len(tones))
    small = (large[:, None] + _TONE * drive[:, None, None] * tones).reshape(len(point), count)
    a = np.zeros((len(point), layout.harmonics, layout.ports), complex)
    a[:, 0, 0] = drive[point]
    for at, (port, harmonic) in enumerate(layout.inputs):
        a[:, harmonic - 1, port - 1] = small[:, at]
    columns = np.column_stack([np.ones(len(point)), as_pairs(small).reshape(len(point), -1)])
    rows = table.isel(point=xr.DataArray(point, dims="state"))
    b, v_dc, i_dc = apply(
        _responses,
        layout,
        xr.DataArray(columns, dims=("state", "term")),
        rows,
        mixes=["term", "entry"],
        returns=[("harmonic", "port"), ("supply",), ("supply",)],
        coords={"supply": list(layout.supplies)},
    )
    driven = xr.DataArray(np.arange(a[0].size).reshape(a.shape[1:]) == 0, dims=("harmonic", "port"))
    moved = rows.isel(entry=layout.size) - xr.DataArray(drive[point], dims="state")
    incident = moved * driven.astype(float) + xr.DataArray(a, dims=("state", "harmonic", "port"))
    biases = {key: label[point] for key, label in labels.items() if key != "freq_hz"}
    marked = biases | {"a11_dbm": np.round(dbm_from_wave(drive), 3)[point]}
    waves = Waves.from_arrays(
        labels["freq_hz"][point], incident, b, labels=marked, reference=reference, source="its table"
    )
    if layout.supplies:
        along = {
            key: coordinate.variable for key, coordinate in waves.a.coords.items() if coordinate.dims == ("state",)
        }
        waves = replace(waves, v_dc=v_dc.assign_coords(along), i_dc=i_dc.assign_coords(along))
    inputs = [
        f"A{suffix}" for suffix, wave in zip(suffixes(*a.shape[1:]), layout.waves, strict=True) if wave in layout.inputs
    ]
    with located(f"{path} sweeps a load; to use one of them, choose it with `at`. As a load-dependent model"):
        model = fit_load_dependent_x(waves, inputs=inputs, group_by="a11_dbm", bias_by=list(biases), name=name)
    worst = max((value for key, value in model.held_out_nmse_db.items() if key == "B21"), default=np.nan)
    remark = "" if table.mechanisms else ". The file holds no uncertainty, so the model has only that of this fit"
    warn(
        f"{path} sweeps a load, and is read as a load-dependent model that is fitted to its table; "
        f"B21 agrees to an NMSE of {worst:.0f} dB{remark}"
    )
    return model


FORMAT = Format(
    name=".xnp",
    description="a model",
    suffixes=(".xnp", ".mdf", ".mdif"),
    sniff=sniff_mdif,
    confirm=_confirm,
    read=_read,
    write=Writer(write_xnp, XParameters, "X-parameters", uncertainty="stacked", samples="count"),
    options=("at", "draw"),
)
