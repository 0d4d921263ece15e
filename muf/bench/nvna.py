"""A virtual nonlinear vector network analyser: what its four receivers read, given the truth at its connectors."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from .amplifier import Array, settle

_LIGHT = 299_792_458.0


class Responding(Protocol):
    def respond(self, a: Array) -> tuple[Array, Array]:
        """The scattered waves (..., harmonic, port), and the supply current at port 2."""


def offset_short(freq_hz: Array, offset: float) -> Array:
    """The same short on both ports, at the end of an air line with skin loss."""
    skin = 0.12 * np.sqrt(freq_hz / 1e9)
    return -np.exp(-2 * (skin + 1j * (2 * np.pi * freq_hz / _LIGHT + skin)) * offset)[:, None, None] * np.eye(2)


def _delayed(freq_hz: Array, sizes: Array, delays_ps: Array) -> Array:
    return np.asarray(sizes) * np.exp(-2j * np.pi * np.multiply.outer(freq_hz, np.asarray(delays_ps) * 1e-12))


@dataclass(frozen=True, eq=False)
class Nvna:
    """An analyser with fixed, invented error boxes. Each call that reads it is one connection.

    repeatability: the standard deviation of the small reflection that each connection adds, at 50 GHz.
    """

    repeatability: float = 0.0
    generator: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    def switch_terms(self, freq_hz: Array) -> Array:
        """(..., port): the idle source's reflection as that port's receivers see it."""
        return _delayed(freq_hz, np.array([0.07, 0.09]), np.array([61, 47]))

    def bench_match(self, freq_hz: Array) -> Array:
        """(..., port): the reflection that the device sees in a large-signal measurement."""
        return _delayed(freq_hz, np.array([0.08, 0.06]), np.array([83, 131]))

    def _device_to_receivers(self, freq_hz: Array) -> Array:
        """(..., port, 2, 2): the (a, b) that the receivers read, from the (a, b) at the device."""
        sizes = np.array([[[0.05, 7.0], [0.11, 0.09]], [[0.04, 8.0], [0.10, 0.12]]])
        box = _delayed(freq_hz, sizes, np.array([[[23, 410], [385, 37]], [[31, 452], [433, 29]]]))
        (directivity, outwards), (inwards, match) = np.moveaxis(box, (-2, -1), (0, 1))
        a_row = np.stack([1 / inwards, -match / inwards], axis=-1)
        matrix = np.stack([a_row, directivity[..., None] * a_row + outwards[..., None] * np.array([0, 1])], axis=-2)
        return matrix @ self._joint(freq_hz)

    def _joint(self, freq_hz: Array) -> Array:
        """(..., port, 2, 2): the (a, b) before a new connection, from those behind it: a series impedance 2 z."""
        z = self.repeatability * (self.generator.normal(size=(2, 2)) @ np.array([0.2, 1j]))  # mostly inductive
        return np.eye(2) + np.multiply.outer(freq_hz / 50e9, z)[..., None, None] * np.array([[1, -1], [1, -1]])

    def noise(self, readings: Array, level: float) -> Array:
        """The readings with normal noise added, of standard deviation `level` in each of their two parts."""
        return readings + level * (self.generator.normal(size=(*readings.shape, 2)) @ np.array([1, 1j]))

    def read_network(self, freq_hz: Array, s: Array) -> Array:
        """The raw ratios of a two-port (frequency, 2, 2), with the switch terms still in them."""
        matrix = self._device_to_receivers(freq_hz)
        # The readings as linear maps of the waves incident on the device.
        a_read, b_read = (matrix[..., row, :1] * np.eye(2) + matrix[..., row, 1:] * s for row in (0, 1))
        # What the sources emit is the a that is read, less the reflection of b.
        incident = np.linalg.inv(a_read - self.switch_terms(freq_hz)[..., None] * b_read)
        return (b_read @ incident) / np.diagonal(a_read @ incident, axis1=-2, axis2=-1)[:, None, :]

    def read_waves(self, freq_hz: Array, a: Array, b: Array) -> tuple[Array, Array]:
        """The raw a and b for true waves (..., port). `freq_hz` broadcasts against the axes before the port."""
        matrix = self._device_to_receivers(freq_hz)[..., : a.shape[-1], :, :]
        return matrix[..., 0, 0] * a + matrix[..., 0, 1] * b, matrix[..., 1, 0] * a + matrix[..., 1, 1] * b

    def drive(self, device: Responding, freq_hz: Array, sent: Array) -> tuple[Array, Array, Array]:
        """The true a, b and supply current, when the sources send (state, harmonic, port) into the mismatched bench."""
        match = self.bench_match(freq_hz)
        a = settle(lambda a: sent + match * device.respond(a)[0], sent)
        return a, *device.respond(a)

    def small_tones(self, drive_dbm: Array, harmonics: int, phases: int, below_db: float = 20) -> Array:
        """(drive, state, harmonic, port): each drive alone, then with a tone on each other wave at each phase.

        Every state starts at a random time, as an analyser's do.
        """
        waves = 2 * harmonics
        pattern = np.zeros((1 + (waves - 1) * phases, waves), complex)
        pattern[:, 0] = 1
        tones = 10 ** (-below_db / 20) * np.exp(2j * np.pi * np.arange(phases) / phases)
        pattern[1:, 1:] = np.kron(np.eye(waves - 1), tones[:, None])
        sent = np.multiply.outer(10 ** ((np.asarray(drive_dbm) - 30) / 20), pattern.reshape(-1, harmonics, 2))
        start = self.generator.uniform(0, 2 * np.pi, sent.shape[:2])
        return sent * np.exp(1j * np.multiply.outer(start, np.arange(1, harmonics + 1)))[..., None]
