"""Simulating a netlist, from given sources into given loads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..engine import InputError, Quantity, Real, apply, located, stack, warn
from ..models.protocol import Device, Model, fundamental
from ..rf.sparameters import PORTS, SParameters
from . import diagnostics, reflections
from .analysis import DIMS, Analysis
from .netlist import Netlist, Wiring, as_parts, check_nodes, reference_of, swept_units, wire
from .parts import Part
from .result import Simulation as Simulation
from .steady_state import Circuits, Uses

_ALWAYS_DEFINED = ("pout_dbm", "pin_dbm", "pae_pct")


def simulate(
    netlist: Netlist,
    drive_dbm: Any,
    *,
    loads: Mapping[str, Sequence[Any]] | None = None,
    sources: Mapping[str, Sequence[Any]] | None = None,
    freq_hz: Any = None,
    sweep: Mapping[str, Any] | None = None,
    compression_db: Any = (),
    harmonics: int | None = None,
    impedance: float | None = None,
    details: bool = True,
) -> Simulation:
    """Solve a circuit by harmonic balance, with the source at the node "in" and the load at the node "out".

    netlist: named `Part`s, or a list of two-port models in signal order.
    drive_dbm: the source's available powers.
    loads, sources: each one's reflection at harmonic 1, 2, ..., as numbers or quantities; matched by default. Their
        names label the result's dimensions `load` and `generator`.
    freq_hz: the fundamental, if the models have several, or a list to sweep.
    sweep: values that parts take in turn, such as {"C1.value": [1e-12, 2e-12]}. Each is a dimension of the result.
    compression_db: the depths of the compression points that are wanted, such as [1, 3].
    harmonics: how many the circuit has, if its models differ. A model with more is matched at the others, and one
        with fewer absorbs what it lacks.
    impedance: the reference impedance of the source and the load, and of any block that does not record its own.
    details: whether to keep each device's waves, and give the metrics beyond those of `simulate_chain`.
    """
    parts = as_parts(netlist)
    drives = _numbers("drive_dbm", drive_dbm)
    depths = _numbers("compression_db", compression_db, positive=True) if np.size(compression_db) else np.zeros(0)
    models = {name: part.what for name, part in parts.items() if part.is_model}
    fundamentals, swept = _fundamentals(parts, freq_hz)
    devices = [_devices(parts, one) for one in fundamentals] if models else [{}]
    check_nodes(parts)
    if len(depths) and (not models or len(drives) < 2):
        raise InputError("a compression point needs a model, and a sweep of drives from a small signal to beyond it")
    count, reference = _harmonics(models, devices, harmonics), reference_of(parts, impedance)
    source, load = (reflections.named_sets(*one, count) for one in ((sources, "source"), (loads, "load")))
    if (sizes := np.abs(source.nominal.values[:, 0])).max() >= 1:
        raise InputError(
            f"source '{source.coords['generator'].values[sizes.argmax()]}' has a reflection of size {sizes.max():g}, "
            "so it has no available power; expected less than 1 at the fundamental"
        )
    if sources is None:
        source = source.squeeze("generator", drop=True)
    wiring = wire(parts, sweep or {}, fundamentals, count, reference)
    units = swept_units(parts, sweep or {})
    request = _Request(models, wiring, source, load, drives, depths, details, _has_dc(devices, wiring), swept, units)

    if swept and not models:
        found = request.solve({}, slice(None))
    else:  # a model has other parameters at each fundamental
        each = [request.solve(own, place) for place, own in enumerate(devices)]
        found = each[0] if not swept else {
            name: stack([one[name] for one in each], "freq_hz", fundamentals.tolist()).transpose("freq_hz", ...)
            for name in each[0]
        }  # fmt: skip
    own = {name: parts[name].what.reference for name in wiring.spans if details}
    return Simulation(
        freq_hz=None if swept else float(fundamentals[0]),
        blocks=tuple(model.name for model in models.values()),
        reference=reference,
        devices={name: one if one.ohms or not reference.ohms else one.at(reference.ohms) for name, one in own.items()},
        parts=tuple(
            (name, part.describe(), part.nodes) for name, part in parts.items() if isinstance(netlist, Mapping)
        ),
        units=units,
        **found,
    )


def simulate_chain(
    chain: Sequence[Model],
    drive_dbm: Any,
    *,
    loads: Mapping[str, Sequence[Any]] | None = None,
    freq_hz: float | None = None,
) -> Simulation:
    """The short form of `simulate`: two-port models in signal order, from a matched source. A model may repeat.

    drive_dbm: the source's available powers.
    loads: each load's reflection at harmonic 1, 2, ..., as numbers or quantities; one matched load by default.
    freq_hz: the fundamental, if the models have several.
    """
    return simulate(list(chain), drive_dbm, loads=loads, freq_hz=freq_hz, details=False)


def _numbers(key: str, given: Any, positive: bool = False) -> Real:
    try:
        found = np.atleast_1d(np.asarray(given, float))
    except (TypeError, ValueError):
        found = np.zeros(0)
    usable = np.isfinite(found) & ((found > 0) | (not positive))
    if found.ndim != 1 or not len(found) or not usable.all() or len(set(found)) < len(found):
        kind = "positive" if positive else "finite"
        raise InputError(f"{key} is {given}; expected one or more {kind} numbers, none twice")
    return found


def _fundamentals(parts: Mapping[str, Part], freq_hz: Any) -> tuple[Real, bool]:
    """And whether they are a dimension of the result."""
    model = next((part.what for part in parts.values() if part.is_model), None)
    if freq_hz is not None:
        wanted = _numbers("freq_hz", freq_hz, positive=True)
        return np.array([fundamental(model, one) for one in wanted]) if model else wanted, np.ndim(freq_hz) > 0
    if model:
        return np.array([fundamental(model, None)]), False
    for part in parts.values():
        if isinstance(part.what, SParameters):
            return part.what.freq_hz, True
    raise InputError("the circuit has no model or S-parameters to take its frequency from: set freq_hz")


def _devices(parts: Mapping[str, Part], freq_hz: float) -> dict[str, Device]:
    """Instances of one model share one device."""
    known: dict[int, Device] = {}
    for name, part in parts.items():
        if part.is_model and id(part.what) not in known:
            known[id(part.what)] = part.what.device(fundamental(part.what, freq_hz))
        if part.is_model and (ports := known[id(part.what)].ports) != len(part.nodes):
            with located(f"part '{name}'"):
                raise InputError(
                    f"model '{part.what.name}' has {ports} port(s), but is given {len(part.nodes)} node(s)"
                )
    return {name: known[id(part.what)] for name, part in parts.items() if part.is_model}


def _harmonics(models: Mapping[str, Model], devices: list[dict[str, Device]], stated: int | None) -> int:
    counts = {device.harmonics: models[name].name for own in devices for name, device in own.items()}
    most, least = max(counts, default=1), min(counts, default=1)
    if stated is None and least < most:
        raise InputError(
            f"model '{counts[most]}' has {most} harmonics and '{counts[least]}' has {least}, so it lacks harmonic "
            f"{least + 1}. Set `harmonics`: a model with more is then matched at the others, and one with fewer "
            "absorbs what it lacks"
        )
    if stated is not None and stated not in range(1, most + 1):
        raise InputError(f"harmonics is {stated}; expected 1 to {most}, the most that a model of the circuit has")
    return int(stated or most)


def uses_of(devices: Mapping[str, Device], spans: Mapping[str, slice]) -> tuple[list[Uses], list[Quantity]]:
    """Each model once, and the parameters of them all."""
    parameters: list[Quantity] = []
    uses = []
    for device in {id(one): one for one in devices.values()}.values():
        share = slice(len(parameters), len(parameters) + len(device.parameters))
        instances = [spans[name] for name, one in devices.items() if one is device]
        uses.append(Uses(device.bind, share, device.harmonics, instances))
        parameters += device.operands(len(uses))
    return uses, parameters


def _has_dc(devices: list[dict[str, Device]], wiring: Wiring) -> bool:
    supplied = [bool(device.supplies) for own in devices for device in own.values()]
    without = [*(name for name, device in devices[0].items() if not device.supplies), *wiring.active]
    if without and any(supplied):
        warn(f"there are no DC readings for {', '.join(map(repr, without))}, so there is no efficiency or PAE")
    return bool(supplied) and all(supplied) and not without


@dataclass(frozen=True, eq=False)
class _Request:
    """A checked circuit, and what is asked of it."""

    models: dict[str, Model]
    wiring: Wiring
    source: Quantity
    load: Quantity
    drives: Real
    depths: Real
    details: bool
    has_dc: bool
    swept: bool
    units: dict[str, str]

    def solve(self, devices: dict[str, Device], frequency: int | slice) -> dict[str, Any]:
        """The quantities of a `Simulation`, at one fundamental or, with no models, at all."""
        spans = self.wiring.spans
        s, *blocks = (one.isel(freq_hz=frequency, drop=True) for one in (self.wiring.s, *self.wiring.active.values()))
        uses, parameters = uses_of(devices, spans)
        arguments = [s, self.source, self.load, *blocks, *parameters]
        mixes = ["harmonic", *PORTS, *(dim for one in parameters for dim in one.dims)]
        points = {str(dim): one.coords[dim].values for one in arguments[:3] for dim in one.dims if dim not in mixes}
        analysis = Analysis(
            tuple(map(len, points.values())), [spans[name] for name in self.wiring.active], uses,
            [one.ndim for one in parameters], self.drives, self.has_dc, self.details,
        )  # fmt: skip
        if self.swept and "freq_hz" not in points:
            points = {"freq_hz": np.atleast_1d(self.wiring.s.coords["freq_hz"].values[frequency]), **points}
            lined_up = list(points)[1:]
        else:
            lined_up = list(points)
        nominals = [
            one.nominal.expand_dims([dim for dim in lined_up if dim not in one.dims]).transpose(*lined_up, ...).values
            for one in arguments
        ]
        where = diagnostics.Places(points, self.drives, self.units)
        with np.errstate(all="ignore"):
            circuit = analysis.circuits(nominals)[1]
            analysis = analysis.settled(circuit, self.depths)
            names = self._review(analysis, circuit, devices, where)
            kept = list(analysis.results(circuit))
        coords = {"drive_dbm": self.drives, "port": [1, 2], **names}
        results = apply(analysis, *arguments, mixes=mixes, returns=[DIMS[name] for name in kept], coords=coords)
        found = {name: self._labelled(one, devices) for name, one in zip(kept, results, strict=True)}
        diagnostics.of_nulls(found["metrics"], found["b"], where)
        return found

    def _labelled(self, value: Quantity, devices: dict[str, Device]) -> Quantity:
        last = value.dims[-1]
        if last == "terminal":
            pairs = [
                (name, port) for name, own in self.wiring.spans.items() for port in range(1, own.stop - own.start + 1)
            ]
        elif last == "supply":
            pairs = [(name, port) for name, device in devices.items() for port in device.supplies]
        else:
            return value.rename(figure="quantity") if last == "figure" else value
        names, numbers = zip(*pairs, strict=True)
        return value.assign_coords(device=(last, list(names)), number=(last, list(numbers)))

    def _review(
        self, analysis: Analysis, circuit: Circuits, devices: dict[str, Device], where: diagnostics.Places
    ) -> dict[str, list[str]]:
        """Warn of what is amiss in the nominal circuit. Returns the names of its metrics and figures."""
        assert analysis.start is not None
        sweep = analysis.sweep(circuit)
        swept, figures = analysis.named(circuit, sweep)
        for name, device in devices.items():
            diagnostics.of_model(
                f"model '{self.models[name].name}' ({name})", device, self.wiring.spans[name], sweep, where
            )
        unsolved = diagnostics.of_solution(analysis.start, sweep, self.wiring.spans, where)
        defined = np.all([np.isfinite(swept[name]) for name in _ALWAYS_DEFINED if name in swept], axis=0)
        if (undefined := ~defined.ravel() & ~unsolved).any():
            warn(f"the input, output or DC power is not positive, so some metrics have no value, {where(undefined)}")
        for depth in self.depths:
            if (missed := np.isnan(figures[f"p{depth:g}db_in_dbm"])).any():
                warn(f"the sweep does not reach a point of {depth:g} dB compression {where.of_points(missed)}")
        if len(self.depths):
            lowest = np.argsort(self.drives)[:2]
            slope = np.diff(swept["gain_db"][..., lowest])[..., 0] / np.diff(10 ** (self.drives[lowest] / 10))
            if (early := np.abs(slope) * 10 ** (self.drives.min() / 10) > 0.1 * self.depths.min()).any():
                warn(
                    "compression is counted from the lowest drive, where the gain is already off its small-signal "
                    f"value by over a tenth of the depth, {where.of_points(early)}"
                )
        return {"quantity": list(swept), "figure": list(figures)}
