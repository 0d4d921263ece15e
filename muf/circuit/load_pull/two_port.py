"""A model, chain or netlist as the tuners see it: devices in a linear network with two outer ports."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...engine import Array, Complex, InputError, Quantity
from ...models.protocol import Device, Model, fundamental
from ...rf.reference import Reference
from ..netlist import Netlist, as_parts, check_nodes, reference_of, wire
from ..simulation import _devices, _harmonics, _has_dc, uses_of
from ..steady_state import Circuits, Uses, with_harmonics
from .solver import Bound


def _bind(spans: list[slice], uses: list[Uses], s: Complex, *parameters: Array) -> Bound:
    blocks = [(block[:, None], ports) for block, ports in zip(parameters, spans, strict=False)]
    matched = np.zeros((1, 1, s.shape[1], 2), complex)
    return Bound(Circuits.of(len(s), s[:1, None], matched, blocks, uses, parameters[len(spans) :])._devices(1), s)


@dataclass(frozen=True, eq=False)
class TwoPort:
    """`bind` takes the parameters with one batch axis. `models` holds each one's name, device and ports."""

    parameters: Sequence[Quantity]
    bind: Callable[..., Bound]
    models: list[tuple[str, Device, slice]]
    harmonics: int
    has_dc: bool
    freq_hz: float
    blocks: tuple[str, ...]
    reference: Reference

    def diagnostics(self, a: Complex, b: Complex) -> list[tuple[Array, str]]:
        """For the nominal waves at all devices, (case, harmonic, port)."""
        return [
            (cases, f"{words}: {doubt}")
            for words, device, ports in self.models
            for cases, doubt in device.diagnostics(
                *(with_harmonics(one[..., ports], device.harmonics) for one in (a, b))
            )
        ]


def two_port(
    circuit: Model | Netlist, freq_hz: float | None, harmonics: int | None, impedance: float | None
) -> TwoPort:
    parts = as_parts([circuit] if hasattr(circuit, "device") else circuit)  # type: ignore[arg-type, list-item]
    models = {name: part.what for name, part in parts.items() if part.is_model}
    if not models:
        raise InputError("the circuit has no model; a load-pull needs one")
    freq_hz = fundamental(next(iter(models.values())), freq_hz)
    devices = _devices(parts, freq_hz)
    check_nodes(parts)
    count, reference = _harmonics(models, [devices], harmonics), reference_of(parts, impedance)
    wiring = wire(parts, {}, np.array([freq_hz]), count, reference)
    networks = [one.isel(freq_hz=0, drop=True) for one in (wiring.s, *wiring.active.values())]
    uses, parameters = uses_of(devices, wiring.spans)
    # Blocks of different sizes must not line up with each other.
    networks = [one.rename({dim: f"{dim} {place}" for dim in one.dims}) for place, one in enumerate(networks)]
    return TwoPort(
        [*networks, *parameters],
        partial(_bind, [wiring.spans[name] for name in wiring.active], uses),
        [(f"model '{models[name].name}' ({name})", device, wiring.spans[name]) for name, device in devices.items()],
        count, _has_dc([devices], wiring), freq_hz, tuple(model.name for model in models.values()), reference,
    )  # fmt: skip
