"""An invented amplifier: a saturating current and a nonlinear charge, driven by one control waveform."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
_POINTS = 32  # in a period; far more than the harmonics need


def settle(update: Callable[[Array], Array], waves: Array) -> Array:
    """Apply `update` to the waves until they no longer change, which follows their reflections to and fro."""
    for _ in range(500):
        waves, before = update(waves), waves
        if np.abs(waves - before).max() <= 1e-15 * np.abs(waves).max():
            return waves
    raise RuntimeError("the virtual circuit does not settle")


@dataclass(frozen=True)
class Amplifier:
    """About 9 dB of gain, compressing by 1 dB near -2 dBm. Waves are (..., harmonic, port)."""

    supply_v: float = 2.0
    control: tuple[complex, complex] = (40.0, 2.5j)  # per sqrt(W) at each port
    threshold: float = 0.55

    def respond(self, a: Array) -> tuple[Array, Array]:
        """The scattered waves, and the supply current at port 2."""
        harmonic = np.arange(1, a.shape[-2] + 1)
        phasors = np.exp(2j * np.pi * np.outer(harmonic, np.arange(_POINTS)) / _POINTS)
        control = ((a @ np.array(self.control) / harmonic) @ phasors).real
        current = 1 + np.tanh(control - self.threshold)
        charge = np.sqrt(1 + (control + 0.4) ** 2)
        current_k, charge_k = (wave @ phasors.conj().T * (2 / _POINTS) for wave in (current, charge))
        a1, a2 = a[..., 0], a[..., 1]
        b1 = 0.16 * np.exp(-2.1j * harmonic) * a1 + 0.02j * a2 + 0.0015j * harmonic * charge_k
        b2 = (
            0.22 * np.exp(-1.2j * harmonic) * a2
            + np.exp(2.4j * harmonic) * (0.094 * current_k + 0.03j * charge_k) / harmonic
        )
        return np.stack([b1, b2], axis=-1), 0.012 * current.mean(axis=-1)

    def chain(self, stages: int, drive_dbm: Array, harmonics: int = 2) -> tuple[Array, Array]:
        """The true gain in dB and PAE in percent of stages in a row, between a matched source and load."""
        available = 1e-3 * 10 ** (np.asarray(drive_dbm) / 10)

        def update(a: Array) -> Array:
            """Waves are (stage, drive, harmonic, port). Each stage receives what its neighbours scatter."""
            b = self.respond(a)[0]
            incident = np.zeros_like(a)
            incident[0, :, 0, 0] = np.sqrt(available)
            incident[1:, ..., 0] = b[:-1, ..., 1]
            incident[:-1, ..., 1] = b[1:, ..., 0]
            return incident

        b, current = self.respond(settle(update, np.zeros((stages, len(available), harmonics, 2), complex)))
        output, reflected = np.abs(b[-1, :, 0, 1]) ** 2, np.abs(b[0, :, 0, 0]) ** 2
        added = output - (available - reflected)
        return 10 * np.log10(output / available), 100 * added / (self.supply_v * current.sum(axis=0))
