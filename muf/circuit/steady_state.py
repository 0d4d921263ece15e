"""A batch of circuits as plain arrays, solved at given drives.

A point is one choice of frequency, swept values, source and load. Arrays are (batch, point, ...), with a batch of 1
where all circuits agree, and a case of the harmonic balance is one drive at one point.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..engine import Array, Complex, Real
from ..models.protocol import Respond, Response
from . import harmonic_balance
from .harmonic_balance import Start
from .network import Embedding, terminated


@dataclass(frozen=True, eq=False)
class Uses:
    """One model: its share of the circuit's parameters, its own harmonics, and the ports of each of its instances."""

    bind: Callable[..., Respond]
    parameters: slice
    harmonics: int
    instances: list[slice]


@dataclass(frozen=True, eq=False)
class State:
    """Waves at the outer ports and at the devices' (batch, point, drive, harmonic, port), and supplies (..., supply).

    The supplies are in the order of the devices' ports.
    """

    drive_dbm: Real
    a: Complex
    b: Complex
    device_a: Complex
    device_b: Complex
    v_dc: Real
    i_dc: Real


def with_harmonics(waves: Complex, count: int) -> Complex:
    """Cut short or padded with zeros."""
    if waves.shape[-2] >= count:
        return waves[..., :count, :]
    return np.concatenate([waves, np.zeros((*waves.shape[:-2], count - waves.shape[-2], waves.shape[-1]))], axis=-2)


@dataclass(frozen=True, eq=False)
class Circuits:
    """`gamma` (batch, point, harmonic, 2) holds the source's and the load's reflection.

    `coupling` and `by_ends` are as `network.terminated` gives them. `blocks` are the active ones, with their ports.
    """

    batch: int
    gamma: Complex
    coupling: Complex
    by_ends: Complex
    models: list[tuple[Respond, Uses]]
    blocks: list[tuple[Complex, slice]]

    @staticmethod
    def of(
        batch: int,
        s: Complex,
        gamma: Complex,
        blocks: list[tuple[Complex, slice]],
        models: Sequence[Uses],
        parameters: Sequence[Array],
    ) -> "Circuits":
        bound = [(model.bind(*parameters[model.parameters]), model) for model in models]
        return Circuits(batch, gamma, *terminated(s, gamma), bound, blocks)

    def _devices(self, drives: int) -> Respond:
        def respond(waves: Complex) -> Response:
            b, supplies = np.empty(waves.shape, complex), {-1: [np.zeros((*waves.shape[:2], 0))] * 2}
            for function, model in self.models:  # all instances of a model in one call, as further cases
                incident = np.concatenate([waves[..., ports] for ports in model.instances], axis=1)
                found = [
                    np.split(one, len(model.instances), 1)
                    for one in function(with_harmonics(incident, model.harmonics))
                ]
                for ports, scattered, *dc in zip(model.instances, *found, strict=True):
                    b[..., ports], supplies[ports.start] = with_harmonics(scattered, waves.shape[-2]), dc
            for s, ports in self.blocks:
                own = waves[..., ports]
                by_point = own.reshape(len(own), -1, s.shape[1], drives, *own.shape[2:], 1)
                b[..., ports] = (s[:, None, :, None] @ by_point).reshape(own.shape)
            ordered = [supplies[start] for start in sorted(supplies)]
            return Response(b, *(np.concatenate(parts, axis=-1) for parts in zip(*ordered, strict=True)))

        return respond

    def _emitted(self, drive_dbm: Real, injected: Complex | float) -> Complex:
        """(batch, point, drive, harmonic, 2). A source of reflection G that emits E has |E|^2/(1 - |G|^2) available."""
        wave = 10 ** ((drive_dbm - 30) / 20) * np.sqrt(1 - np.abs(self.gamma[:, :, None, 0, 0]) ** 2)
        both = np.stack(np.broadcast_arrays(wave + 0j, injected), axis=-1)
        return with_harmonics(both[..., None, :], self.gamma.shape[-2])

    def _embedding(self, emitted: Complex) -> Embedding:
        drive = np.einsum("...pe,...e->...p", self.by_ends[:, :, None], emitted)
        cases = drive.shape[1] * drive.shape[2]
        return Embedding(
            np.repeat(self.coupling, drive.shape[2], 1), drive.reshape(len(drive), cases, *drive.shape[3:])
        )

    def start(self, drive_dbm: Real, injected: Complex | float = 0.0) -> Start:
        """Solve the nominal circuit. The drives, and a wave that the load sends, broadcast to (batch, point, drive)."""
        emitted = self._emitted(drive_dbm, injected)
        return harmonic_balance.solve_nominal(self._devices(emitted.shape[2]), self._embedding(emitted).of_devices())

    def solve(self, start: Start, drive_dbm: Real, injected: Complex | float = 0.0) -> State:
        """Solve each circuit of the batch from the nominal one."""
        emitted = self._emitted(drive_dbm, injected)
        embedding, cases = self._embedding(emitted), (self.batch, *emitted.shape[1:3])
        response = harmonic_balance.solve_near(self._devices(cases[2]), embedding.of_devices(), start, self.batch)
        found: list[Array] = [embedding.incident(response.b), *response]
        incident, scattered, v_dc, i_dc = (one.reshape(*cases, *one.shape[2:]) for one in found)
        b = incident[..., -2:]
        return State(drive_dbm, emitted + self.gamma[:, :, None] * b, b, incident[..., :-2], scattered, v_dc, i_dc)
