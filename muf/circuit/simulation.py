"""Simulating a chain of models, from a matched source into given loads."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ..engine.arithmetic import stack
from ..engine.arrays import Array, Complex, Real
from ..engine.errors import InputError, warn
from ..engine.propagation import apply
from ..engine.quantity import Quantity, as_quantity
from ..engine.result import Result
from ..models.protocol import Device, Model, Respond, Response, fundamental, with_one_batch_axis
from ..rf.reference import Reference
from ..rf.waves import named_waves
from . import harmonic_balance, metrics
from .harmonic_balance import Start
from .network import Embedding, Network

_SOURCE, _LOAD = "source", "load"
_CASES = ("load", "drive_dbm")


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Result):
    """A circuit's steady state for each `load` and `drive_dbm`.

    The names are pout_dbm, pin_dbm, gain_db (transducer), power_gain_db and am_pm_deg (from the lowest drive); with
    DC readings also pdc_w, efficiency_pct and pae_pct; and the waves at the outer ports, with the source's phase zero.
    """

    metrics: Quantity
    a: Quantity
    b: Quantity
    freq_hz: float
    blocks: tuple[str, ...]
    reference: Reference = field(default_factory=Reference)

    def _make_groups(self) -> Iterator[Quantity]:
        yield self.metrics
        yield named_waves("A", self.a)
        yield named_waves("B", self.b)


@dataclass(frozen=True, eq=False)
class _Uses:
    """One model: its share of the circuit's parameters, and the ports of each of its instances."""

    bind: Callable[..., Respond]
    parameters: slice
    instances: list[slice]


def _bind_all(models: Sequence[_Uses], parameters: Sequence[Array]) -> Respond:
    bound = [(model.bind(*parameters[model.parameters]), model.instances) for model in models]

    def respond(waves: Complex) -> Response:
        b, supplies = np.empty(waves.shape, complex), []
        for function, instances in bound:  # all instances of a model in one call, as further cases
            found = function(np.concatenate([waves[..., ports] for ports in instances], axis=1))
            for ports, *parts in zip(instances, *(np.split(one, len(instances), axis=1) for one in found), strict=True):
                b[..., ports] = parts[0]
                supplies.append(parts[1:])
        return Response(b, *(np.concatenate(parts, axis=-1) for parts in zip(*supplies, strict=True)))

    return respond


@dataclass(frozen=True, eq=False)
class _Circuit:
    """The circuit as a plain function of its loads (..., load, harmonic) and its models' parameters."""

    network: Network
    models: list[_Uses]
    ranks: list[int]
    drive_dbm: Real
    has_dc: bool
    start: Start | None = None
    am_pm: Real = field(default_factory=lambda: np.zeros(()))

    def embedding(self, loads: Complex) -> Embedding:
        gamma = np.repeat(loads, len(self.drive_dbm), axis=-2)
        emitted = np.zeros((*gamma.shape[-2:], 1), complex)
        emitted[:, 0, 0] = np.tile(10 ** ((self.drive_dbm - 30) / 20), loads.shape[-2])
        return self.network.embed(
            {_SOURCE: np.zeros((1, 1), complex), _LOAD: gamma[..., None, None]}, {_SOURCE: emitted}
        )

    def __call__(self, loads: Complex, *parameters: Array) -> tuple[Real, Complex, Complex]:
        assert self.start is not None
        lead, (batched_loads, *flat) = with_one_batch_axis([loads, *parameters], [2, *self.ranks])
        embedding = self.embedding(loads if loads.ndim == 2 else batched_loads)
        devices = _bind_all(self.models, flat)
        response = harmonic_balance.solve_near(devices, embedding.of_devices(), self.start, len(batched_loads))
        cases = (*lead, loads.shape[-2], len(self.drive_dbm))
        incident = embedding.incident(response.b).reshape(*cases, loads.shape[-1], -1)
        outer = [self.network.span(name).start for name in (_SOURCE, _LOAD)]
        a, b = incident[..., self.network.partner[outer]], incident[..., outer]
        pdc = (response.v_dc * response.i_dc).sum(axis=-1).reshape(cases) if self.has_dc else None
        return metrics.amplifier_metrics(a, b, pdc, self.drive_dbm, self.am_pm), a, b


def simulate_chain(
    chain: Sequence[Model],
    drive_dbm: Any,
    *,
    loads: Mapping[str, Sequence[Any]] | None = None,
    freq_hz: float | None = None,
) -> Simulation:
    """Solve two-port models in signal order, by harmonic balance. A model may appear more than once.

    drive_dbm: the available powers of a matched source.
    loads: each load's reflection at harmonic 1, 2, ..., as numbers or quantities; one matched load by default.
    freq_hz: the fundamental, if the models have several.
    """
    drives = np.atleast_1d(np.asarray(drive_dbm, float))
    if drives.ndim != 1 or not len(drives) or not np.isfinite(drives).all() or len(set(drives)) < len(drives):
        raise InputError(f"drive_dbm is {drive_dbm}; expected one or more finite numbers, none twice")
    if not chain:
        raise InputError("the chain is empty; expected one or more models")
    freq_hz = fundamental(chain[0], freq_hz)
    devices = {id(model): model.device(fundamental(model, freq_hz)) for model in chain}
    _check_chain(chain, devices)
    gamma = _loads(loads, devices[id(chain[0])].harmonics)

    stages = {f"stage {number}": model for number, model in enumerate(chain, 1)}
    ports = [(_SOURCE, 1), *((stage, port) for stage in stages for port in (1, 2)), (_LOAD, 1)]
    network = Network(dict.fromkeys(stages, 2), {_SOURCE: 1, _LOAD: 1}, list(pairwise(ports))[::2])
    parameters: list[Quantity] = []
    models = []
    for key, device in devices.items():
        instances = [network.span(name) for name, model in stages.items() if id(model) == key]
        models.append(_Uses(device.bind, slice(len(parameters), len(parameters) + len(device.parameters)), instances))
        parameters += device.operands(len(models))
    has_dc = all(device.supplies for device in devices.values())
    if not has_dc and any(device.supplies for device in devices.values()):
        warn("some models of the chain have no DC readings, so there is no efficiency or PAE")
    circuit = _Circuit(network, models, [one.ndim for one in parameters], drives, has_dc)

    with np.errstate(all="ignore"):
        nominals = [one.nominal.values for one in parameters]
        nominal_devices = _bind_all(models, [one[None] for one in nominals])
        start = harmonic_balance.solve_nominal(nominal_devices, circuit.embedding(gamma.nominal.values).of_devices())
        circuit = replace(circuit, start=start)
        b21 = circuit(gamma.nominal.values, *nominals)[2][..., 0, 1]
        circuit = replace(circuit, am_pm=np.nan_to_num(metrics.phase_from_lowest_drive(b21, drives)))
        where = partial(_cases_in_words, gamma.coords["load"].values.tolist(), drives)
        scattered = nominal_devices(start.waves[None]).b[0]
        for stage, model in stages.items():
            own = network.span(stage)
            for cases, doubt in devices[id(model)].doubts(start.waves[..., own], scattered[..., own]):
                warn(f"model '{model.name}' ({stage}): {doubt}; {where(cases)}")

    names = [*metrics.RF_METRICS, *(metrics.DC_METRICS if has_dc else ())]
    waves = (*_CASES, "harmonic", "port")
    found, a, b = apply(
        circuit, gamma, *parameters,
        mixes=[dim for one in (gamma, *parameters) for dim in one.dims],
        returns=[(*_CASES, "quantity"), waves, waves],
        coords={"drive_dbm": drives, "quantity": names, "port": [1, 2]},
    )  # fmt: skip
    unsolved = ~np.isfinite(start.waves).all(axis=(1, 2))
    if unsolved.any():
        warn(f"harmonic balance did not converge, and there is no result, {where(unsolved)}")
    undefined = ~np.isfinite(found.nominal.values).all(axis=-1).ravel() & ~unsolved
    if undefined.any():
        warn(f"the input, output or DC power is not positive, so some metrics have no value, {where(undefined)}")
    reference = replace(chain[0].reference, plane="the circuit's outer ports, at the models' reference planes")
    return Simulation(found, a, b, freq_hz, tuple(model.name for model in chain), reference)


def _check_chain(chain: Sequence[Model], devices: Mapping[int, Device]) -> None:
    head = chain[0]
    for model in chain:
        device = devices[id(model)]
        if device.ports != 2:
            raise InputError(f"model '{model.name}' has {device.ports} port(s); a chain needs two-ports")
        if device.harmonics != devices[id(head)].harmonics:
            raise InputError(
                f"model '{model.name}' has {device.harmonics} harmonics and '{head.name}' has "
                f"{devices[id(head)].harmonics}; the models of a circuit need the same number"
            )
        if model.reference.impedance != head.reference.impedance:
            warn(
                f"models '{head.name}' and '{model.name}' are joined as if their reference impedances were equal: "
                f"{head.reference.impedance}, and {model.reference.impedance}"
            )


def _loads(loads: Mapping[str, Sequence[Any]] | None, harmonics: int) -> Quantity:
    """(load, harmonic)"""
    loads = {"matched": [0] * harmonics} if loads is None else loads
    if not loads:
        raise InputError("there are no loads; leave `loads` out for a matched one")
    rows = []
    for name, given in loads.items():
        values = [
            as_quantity(value) for value in (given if isinstance(given, list | tuple) or np.ndim(given) else [given])
        ]
        if len(values) < harmonics:
            raise InputError(
                f"load '{name}' has no reflection at harmonic {len(values) + 1}, and the models have {harmonics}"
            )
        if any(value.nominal.item() for value in values[harmonics:]):
            warn(f"load '{name}' reflects above harmonic {harmonics}, where the models have no waves")
        rows.append(stack(values[:harmonics], "harmonic", range(1, harmonics + 1)) + 0j)
    return stack(rows, "load", [str(name) for name in loads]).transpose("load", "harmonic")


def _cases_in_words(loads: Sequence[str], drives: Real, chosen: Any) -> str:
    parts = []
    for load, row in zip(loads, chosen.reshape(len(loads), -1), strict=True):
        if row.any():
            listed = [f"{drive:g}" for drive in np.sort(drives[row])]
            levels = ", ".join(listed) if len(listed) <= 5 else f"{listed[0]} to {listed[-1]}"
            parts.append(f"{load} at {'every drive' if row.all() and len(row) > 1 else f'{levels} dBm'}")
    more = f"; and {len(parts) - 8} more" if len(parts) > 8 else ""
    return f"into {'; '.join(parts[:8])}{more}"
