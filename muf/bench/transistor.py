"""An invented class-B transistor, whose knee makes its power and efficiency depend on every load."""

from dataclasses import dataclass

import numpy as np

from .amplifier import Array

_POINTS = 128
_OHMS = 50.0


def rings(centre: complex, radius: float, count: int, phases: int = 12) -> Array:
    """The centre, and evenly spaced rings round it."""
    sizes = radius * np.arange(1, count + 1) / count
    return centre + np.r_[0, np.outer(sizes, np.exp(2j * np.pi * np.arange(phases) / phases)).ravel()]


@dataclass(frozen=True)
class Transistor:
    """A current generator, seen at its intrinsic plane, that 0 dBm drives fully into about 50 ohm.

    Waves are (..., harmonic, port). Harmonics above those given are shorted. A `threshold` between 0 and 1, as a share
    of the full drive, biases it in class C. `softness` is the width of its turning on, in the same unit.
    """

    supply_v: float = 10.0
    knee_v: float = 1.0
    peak_a: float = 0.36
    input_match: complex = 0.2j
    threshold: float = 0.0
    softness: float = 1 / 12

    def load_pull(self, drive_dbm: Array, loads: Array) -> tuple[Array, Array, Array, Array]:
        """Each state's drive, its waves a and b, and its supply current: every drive into every fundamental load."""
        drives = np.repeat(drive_dbm, len(loads))
        sent = 10 ** ((drives[:, None, None] - 30) / 20) * np.array([1, 0j])
        return drives, *self.terminated(sent, np.tile(loads, len(drive_dbm))[:, None])

    def terminated(self, sent: Array, loads: Array) -> tuple[Array, Array, Array]:
        """The waves a and b and the supply current, where port 2 sees a = sent + load b. `loads` is (..., harmonic)."""
        harmonic = np.arange(1, sent.shape[-2] + 1)
        phasors = np.exp(2j * np.pi * np.outer(harmonic, np.arange(_POINTS)) / _POINTS)
        basis_waveforms = np.concatenate(
            [phasors.real, -phasors.imag]
        )  # of the real and imaginary parts of a peak amplitude
        gate = (sent[..., 0] @ phasors).real / np.sqrt(1e-3)
        channel_current = self.peak_a * self.softness * np.logaddexp(0, (gate - self.threshold) / self.softness)
        # In peak values the load says (1 - load) V + Z (1 + load) I = 2 sqrt(2 Z) sent.
        source_term, loads = np.broadcast_arrays(2 * np.sqrt(2 * _OHMS) * sent[..., 1], loads)
        voltage = np.zeros(source_term.shape, complex)
        # Newton's method on the drain voltage's harmonics. A step is at most the knee voltage.
        for _ in range(200):
            knee = np.tanh((self.supply_v + (voltage @ phasors).real) / self.knee_v)
            current = (channel_current * knee) @ phasors.conj().T * (2 / _POINTS) + voltage / 2000
            error = (1 - loads) * voltage + _OHMS * (1 + loads) * current - source_term
            if np.abs(error).max() < 1e-12:
                break
            by_voltage = np.concatenate([np.eye(len(harmonic)), 1j * np.eye(len(harmonic))])
            slope = (channel_current * (1 - knee**2) / self.knee_v)[..., None, :] * basis_waveforms
            by_current = slope @ phasors.conj().T * (2 / _POINTS) + by_voltage / 2000
            rows = (1 - loads[..., None, :]) * by_voltage + _OHMS * (1 + loads[..., None, :]) * by_current
            jacobian = np.concatenate([rows.real, rows.imag], axis=-1).swapaxes(-1, -2)
            step = np.linalg.solve(jacobian, np.concatenate([error.real, error.imag], axis=-1)[..., None])[..., 0]
            step = step @ by_voltage
            voltage = voltage - step / np.maximum(np.abs(step).sum(axis=-1, keepdims=True) / self.knee_v, 1)
        else:
            raise RuntimeError("the virtual transistor does not settle")
        a2, b2 = ((voltage + sign * _OHMS * current) / (2 * np.sqrt(2 * _OHMS)) for sign in (1, -1))
        a1 = np.broadcast_to(sent[..., 0], a2.shape)
        return np.stack([a1, a2], -1), np.stack([self.input_match * a1, b2], -1), (channel_current * knee).mean(axis=-1)
