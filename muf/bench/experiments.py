"""Virtual experiments: true errors drawn from their declared distributions, and the raw readings that they give.

Several run side by side, each at its own fundamental and second harmonic and each with its own draw of every error.
"""

from dataclasses import dataclass

import numpy as np

from .amplifier import Array
from .nvna import Nvna, Responding

LOWEST_HZ, _SPACING_HZ = 10e9, 5e6
LENGTHS = (1e-3, 4e-3, 6.5e-3)  # as stated; the first is the thru
_SENSOR = 0.05 + 0.03j


@dataclass(frozen=True)
class Errors:
    """What the laboratory declares: standard uncertainties of normal errors, but for the two half-widths."""

    length_half_width: float = 8e-6  # rectangular, of each line
    asymmetry: float = 2e-3  # of each part of the reflect, at each port
    meter_half_width: float = 0.01  # rectangular, relative, common to both harmonics
    comb_deg: float = 0.2  # at each frequency
    ratio_noise: float = 5e-4  # of each part of a raw ratio
    wave_noise: float = 1.5e-6  # of each part of a raw wave
    joint_reflection: float = 7e-4  # of each part of both reflections of a connection
    joint_db: float = 0.005
    joint_deg: float = 0.05
    current_noise: float = 1e-5  # in amperes
    current_gain: float = 0.002  # relative


@dataclass(frozen=True, eq=False, kw_only=True)
class _Reconnected(Nvna):
    """An analyser whose every connection draws a new reflection, loss and phase from `errors`."""

    errors: Errors
    freq_hz: Array

    def _joint(self, freq_hz: Array) -> Array:
        """A reciprocal near-thru at each port, the same at both harmonics of an experiment."""
        shape = (len(self.freq_hz) // 2, 2)
        outer, inner = self.noise(np.zeros((2, *shape)), self.errors.joint_reflection)
        size, turn = (self.generator.normal(0, u, shape) for u in (self.errors.joint_db, self.errors.joint_deg))
        through = 10 ** (size / 20) * np.exp(1j * np.deg2rad(turn))
        rows = np.array([[np.ones(shape), -inner], [outer, through**2 - outer * inner]]) / through
        return np.moveaxis(rows, (0, 1), (-2, -1))[np.searchsorted(self.freq_hz, freq_hz) % shape[0]]


class Experiments:
    """The lasting errors are drawn once. Every reading is a new connection with new noise.

    `freq_hz` holds the fundamentals and then their harmonics. `comb_deg` and `comb_gamma` are the comb's certificate.
    """

    def __init__(self, seed: int, count: int, errors: Errors) -> None:
        generator = np.random.default_rng([seed, 0xBE7C])
        self.fundamentals = LOWEST_HZ + _SPACING_HZ * np.arange(count)
        self.freq_hz = np.r_[self.fundamentals, 2 * self.fundamentals]
        self.comb_deg = np.repeat([20.0, -75.0], count)
        self.comb_gamma = np.repeat([0.1 + 0.05j, -0.08 + 0.1j], count)
        self._errors = errors
        self.nvna = _Reconnected(generator=generator, errors=errors, freq_hz=self.freq_hz)
        self._lengths = np.tile(
            LENGTHS + errors.length_half_width * generator.uniform(-1, 1, (count, len(LENGTHS))), (2, 1)
        )
        self._reflect = np.tile(self.nvna.noise(np.full((count, 2), -0.98), errors.asymmetry), (2, 1))
        self._meter = np.tile(1 + errors.meter_half_width * generator.uniform(-1, 1, count), 2)
        self._comb_deg = generator.normal(self.comb_deg, errors.comb_deg)
        self._current_gain = generator.normal(1, errors.current_gain, (count, 1))

    def switch_terms(self) -> Array:
        """The exact switch terms, as the off-diagonal elements of a two-port."""
        return self.nvna.switch_terms(self.freq_hz)[:, :, None] * (1 - np.eye(2))

    def network(self, s: Array) -> Array:
        """The raw ratios (frequency, 2, 2) of a two-port whose true S-parameters are `s`."""
        raw = self.nvna.read_network(self.freq_hz, np.broadcast_to(s, (len(self.freq_hz), 2, 2)))
        return self.nvna.noise(raw, self._errors.ratio_noise)

    def line(self, number: int) -> Array:
        gamma = 0.4 * np.sqrt(self.freq_hz / 1e9) + 2j * np.pi * self.freq_hz / 299_792_458.0
        return self.network(np.exp(-gamma * self._lengths[:, number])[:, None, None] * (1 - np.eye(2)))

    def reflect(self) -> Array:
        return self.network(self._reflect[..., None] * np.eye(2))

    def _waves(self, freq_hz: Array, a: Array, b: Array) -> list[Array]:
        return [self.nvna.noise(wave, self._errors.wave_noise) for wave in self.nvna.read_waves(freq_hz, a, b)]

    def sensor(self) -> list[Array]:
        """Port 1's raw a and b (frequency, 1), when the meter reads an incident power of 0 dBm."""
        incident = np.sqrt(1e-3 * self._meter) * np.exp(2j * np.pi * self.nvna.generator.random(len(self.freq_hz)))
        return self._waves(self.freq_hz, incident[:, None], _SENSOR * incident[:, None])

    def comb(self) -> list[Array]:
        """Port 1's raw a and b (frequency, 1), with the comb generator connected."""
        match = self.nvna.bench_match(self.freq_hz)[:, 0]
        sent = 0.005 * np.exp(1j * np.deg2rad(self._comb_deg)) / (1 - match * self.comb_gamma)
        return self._waves(self.freq_hz, (match * sent)[:, None], sent[:, None])

    def states(self, device: Responding, a: Array) -> list[Array]:
        """Raw a and b (experiment, state, harmonic, port) and supply currents, for these true incident waves.

        Every state starts at a random time.
        """
        orders = np.arange(1, a.shape[-2] + 1)
        starts = self.nvna.generator.random((len(self.fundamentals), len(a), 1))
        a = a * np.exp(2j * np.pi * starts * orders)[..., None]
        b, current = device.respond(a)
        current_readings = self.nvna.generator.normal(current / self._current_gain, self._errors.current_noise)
        return [*self._waves(self.fundamentals[:, None, None] * orders, a, b), current_readings]
