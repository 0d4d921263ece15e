"""The linear part of a circuit: blocks, their ports, and the connections between those."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..engine.arrays import Complex, solve
from ..engine.errors import InputError

Port = tuple[str, int]  # a block's name, and a port number from 1


@dataclass(frozen=True, eq=False)
class Embedding:
    """The wave incident on every port, as `coupling` @ (the devices' scattered waves) + `drive`.

    `coupling` is (..., case, harmonic, port, device port), and `drive` (..., case, harmonic, port).
    """

    coupling: Complex
    drive: Complex

    def incident(self, scattered: Complex) -> Complex:
        return np.einsum("...pd,...d->...p", self.coupling, scattered) + self.drive

    def of_devices(self) -> "Embedding":
        count = self.coupling.shape[-1]
        return Embedding(self.coupling[..., :count, :], self.drive[..., :count])


class Network:
    """`devices` and `linear` give each block's number of ports. Ports are numbered in that order, devices first."""

    def __init__(
        self, devices: Mapping[str, int], linear: Mapping[str, int], connections: Sequence[tuple[Port, Port]]
    ) -> None:
        self.devices, self.linear = dict(devices), dict(linear)
        self.ports = [(name, number + 1) for name, count in {**devices, **linear}.items() for number in range(count)]
        joined = [port for pair in connections for port in pair]
        for port in dict.fromkeys([*joined, *self.ports]):
            if port not in self.ports:
                raise InputError(f"a connection names port {port[1]} of '{port[0]}', which does not exist")
            if joined.count(port) != 1:
                raise InputError(f"port {port[1]} of '{port[0]}' has {joined.count(port)} connections; expected one")
        partners = dict(connections) | {second: first for first, second in connections}
        self.partner = np.array([self.ports.index(partners[port]) for port in self.ports])

    def span(self, block: str) -> slice:
        start = self.ports.index((block, 1))
        return slice(start, start + {**self.devices, **self.linear}[block])

    def embed(self, scattering: Mapping[str, Complex], emitted: Mapping[str, Complex]) -> Embedding:
        """Eliminate the linear blocks, each of which sends b = S a + its emitted wave.

        `scattering` holds each one's S (..., case, harmonic, port, port), `emitted` the sources' (..., port).
        """
        total, count = len(self.ports), sum(self.devices.values())
        lead = np.broadcast_shapes(
            *(s.shape[:-2] for s in scattering.values()), *(e.shape[:-1] for e in emitted.values())
        )
        s = np.zeros((*lead, total, total), complex)
        given = np.zeros((*lead, total, count + 1), complex)
        given[..., :count, :count] = np.eye(count)
        for name in self.linear:
            s[..., self.span(name), self.span(name)] = scattering[name]
            given[..., self.span(name), count] = emitted.get(name, 0)
        incident = solve(np.eye(total) - s[..., self.partner], given)[..., self.partner, :]
        return Embedding(incident[..., :count], incident[..., count])
