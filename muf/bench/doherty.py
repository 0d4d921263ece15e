"""An invented two-way Doherty amplifier, solved from the equations of its transistors."""

from dataclasses import dataclass

import numpy as np

from .amplifier import Array
from .transistor import Transistor, rings

_OFFSETS = rings(0, 2, 2, phases=8)  # of the injected wave, over the input wave


def _drive_device(device: Transistor, a1: Array, a2: Array) -> tuple[Array, Array, Array]:
    """The waves (..., 1, port) and the supply current, with the harmonics shorted."""
    return device.terminated(np.stack(np.broadcast_arrays(a1 + 0j, a2), axis=-1)[..., None, :], np.zeros(1))


@dataclass(frozen=True)
class Doherty:
    """A quadrature hybrid drives both. A 50 ohm quarter wave joins the main one to the peaking one and to 25 ohm."""

    main: Transistor = Transistor(input_match=0j)  # noqa: RUF009
    peak: Transistor = Transistor(input_match=0j, threshold=0.5, peak_a=0.85)  # noqa: RUF009

    def _incident(self, drive_dbm: Array) -> tuple[Array, Array, Array]:
        """The size of the wave into each transistor's input, and the waves into the main and the peaking output.

        The phase of each output wave is relative to the input of that transistor.
        """
        from scipy import optimize

        def imbalance(x: Array, a1: float) -> Array:
            a_main, a_peak = complex(*x[:2]), complex(*x[2:])
            b_main = _drive_device(self.main, np.array(a1), np.array(a_main))[1][0, 1]
            b_peak = _drive_device(self.peak, np.array(-1j * a1), np.array(a_peak))[1][0, 1]
            # The node's voltage, as a wave: two 50 ohm sources and 25 ohm in parallel.
            node = (-1j * b_main + b_peak) / 2
            return np.array([a_main + 1j * (node + 1j * b_main), a_peak - (node - b_peak)]).view(float)

        inputs = 10 ** ((np.asarray(drive_dbm) - 30) / 20) / np.sqrt(2)
        solutions = [np.zeros(4)]  # each drive starts from the solution before it
        for a1 in inputs:
            root = optimize.root(imbalance, solutions[-1], (a1,))
            if np.abs(root.fun).max() > 1e-8:
                raise RuntimeError("the virtual Doherty amplifier does not settle")
            solutions.append(root.x)
        a_main, a_peak = np.array(solutions[1:]).view(complex).T
        return inputs, a_main, 1j * a_peak

    def truth(self, drive_dbm: Array) -> dict[str, Array]:
        """The true output power, efficiency and load of the main transistor. The drives must rise."""
        inputs, a_main, a_peak = self._incident(drive_dbm)
        _, b_main, i_main = _drive_device(self.main, inputs, a_main)
        _, b_peak, i_peak = _drive_device(self.peak, inputs, a_peak)
        b_main, b_peak = b_main[:, 0, 1], b_peak[:, 0, 1]
        watts = abs(b_main) ** 2 - abs(a_main) ** 2 + abs(b_peak) ** 2 - abs(a_peak) ** 2
        return {
            "pout_dbm": 10 * np.log10(watts) + 30,
            "efficiency_pct": 100 * watts / (self.main.supply_v * i_main + self.peak.supply_v * i_peak),
            "main_load_ohm": (50 * (b_main + a_main) / (b_main - a_main)).real,
        }

    def load_pull(self, name: str, drive_dbm: Array) -> tuple[Array, Array, Array, Array]:
        """An active load-pull of "main" or "peak", round what it sees at these drives of the whole amplifier.

        Gives each state's drive, its waves a and b, and its supply current.
        """
        inputs, a_main, a_peak = self._incident(drive_dbm)
        injected = (a_main if name == "main" else a_peak)[:, None] + inputs[:, None] * _OFFSETS
        states = _drive_device(getattr(self, name), inputs.repeat(len(_OFFSETS)), injected.ravel())
        return np.repeat(drive_dbm, len(_OFFSETS)), *states
