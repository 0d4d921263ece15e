"""A batch of circuits as plain arrays, solved at given drives.

A point is one choice of frequency, swept values, source and load. Arrays are (batch, point, ...), with a batch of 1
where all circuits agree, and a case of the harmonic balance is one drive at one point.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..engine import Array, Complex, Real
from ..models.protocol import Respond, Response
from ..rf.power import wave_from_dbm
from . import harmonic_balance
from .harmonic_balance import Start
from .network import Embedding, terminated


@dataclass(frozen=True, eq=False)
class ModelInstances:
    """One model: its slice of the circuit's parameters, its harmonics, and the ports of each of its instances."""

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
    """The waves (..., harmonic, port), cut short or padded with zeros to have `count` harmonics."""
    if waves.shape[-2] >= count:
        return waves[..., :count, :]
    return np.concatenate([waves, np.zeros((*waves.shape[:-2], count - waves.shape[-2], waves.shape[-1]))], axis=-2)


@dataclass(frozen=True, eq=False)
class Circuits:
    """A batch of circuits, ready to be solved.

    `gamma` (batch, point, harmonic, 2) holds the source's and the load's reflection. `coupling` and `by_ends` are as
    `network.terminated` gives them. `blocks` holds the S-matrix and the ports of each linear block that has gain.
    """

    batch: int
    gamma: Complex
    coupling: Complex
    by_ends: Complex
    models: list[tuple[Respond, ModelInstances]]
    blocks: list[tuple[Complex, slice]]

    @staticmethod
    def assemble(
        batch: int,
        s: Complex,
        gamma: Complex,
        blocks: list[tuple[Complex, slice]],
        models: Sequence[ModelInstances],
        parameters: Sequence[Array],
    ) -> "Circuits":
        """End the passive network `s` in the source and the load, and give each model its parameters."""
        bound = [(model.bind(*parameters[model.parameters]), model) for model in models]
        return Circuits(batch, gamma, *terminated(s, gamma), bound, blocks)

    def respond(self, drives: int) -> Respond:
        """The response of all models and active blocks together, where each point has this many drives."""

        def respond_to(waves: Complex) -> Response:
            b = np.empty(waves.shape, complex)
            no_supply = np.zeros((*waves.shape[:2], 0))
            supplies = {-1: (no_supply, no_supply)}  # voltages and currents, by each instance's first port
            for evaluate, model in self.models:  # all instances of a model in one call, as further cases
                incident = np.concatenate([waves[..., ports] for ports in model.instances], axis=1)
                response = evaluate(with_harmonics(incident, model.harmonics))
                by_instance = [np.split(part, len(model.instances), 1) for part in response]
                for ports, scattered, v_dc, i_dc in zip(model.instances, *by_instance, strict=True):
                    b[..., ports] = with_harmonics(scattered, waves.shape[-2])
                    supplies[ports.start] = v_dc, i_dc
            for s, ports in self.blocks:
                incident = waves[..., ports]
                by_point = incident.reshape(len(incident), -1, s.shape[1], drives, *incident.shape[2:], 1)
                b[..., ports] = (s[:, None, :, None] @ by_point).reshape(incident.shape)
            voltages, currents = zip(*(supplies[port] for port in sorted(supplies)), strict=True)
            return Response(b, np.concatenate(voltages, axis=-1), np.concatenate(currents, axis=-1))

        return respond_to

    def _emitted(self, drive_dbm: Real, injected: Complex | float) -> Complex:
        """The waves that the source and the load emit, (batch, point, drive, harmonic, 2).

        A source of reflection G that emits E has the available power |E|^2/(1 - |G|^2).
        """
        wave = wave_from_dbm(drive_dbm) * np.sqrt(1 - np.abs(self.gamma[:, :, None, 0, 0]) ** 2)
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
        return harmonic_balance.solve_nominal(self.respond(emitted.shape[2]), self._embedding(emitted).of_devices())

    def solve(self, start: Start, drive_dbm: Real, injected: Complex | float = 0.0) -> State:
        """Solve each circuit of the batch from the nominal one."""
        emitted = self._emitted(drive_dbm, injected)
        embedding, cases = self._embedding(emitted), (self.batch, *emitted.shape[1:3])
        response = harmonic_balance.solve_near(self.respond(cases[2]), embedding.of_devices(), start, self.batch)
        by_case: list[Array] = [embedding.incident(response.b), *response]
        incident, scattered, v_dc, i_dc = (array.reshape(*cases, *array.shape[2:]) for array in by_case)
        b = incident[..., -2:]
        return State(drive_dbm, emitted + self.gamma[:, :, None] * b, b, incident[..., :-2], scattered, v_dc, i_dc)
