"""A stage in closed form, with a resonance, a bias and cables, that is known at every frequency and bias."""

from dataclasses import dataclass

import numpy as np

import muf

DRIVES_DBM = np.array([-24.0, -18, -13, -10, -8, -6, -4, -2])
LOADS = np.r_[0, np.outer([0.2, 0.4], np.exp(2j * np.pi * np.arange(8) / 8)).ravel()]


@dataclass(frozen=True)
class TunedStage:
    """A current source that limits with the output's swing, into a parallel resonator. It has two harmonics."""

    q: float = 2.0
    centre_hz: float = 1.03e9
    cables_s: tuple[float, float] = (0.0, 0.0)

    def respond(self, a, freq_hz, vgs=-1.2, vds=5.0):
        """B (..., harmonic, port), and the supplies' voltages and currents (..., port)."""
        cables = np.exp(-2j * np.pi * freq_hz * np.outer([1, 2], self.cables_s))
        a = a * cables
        resonator = 1 / (1 + 1j * self.q * (freq_hz / self.centre_hz - self.centre_hz / freq_hz))
        gain = 6 / np.cosh(1.25 * (vgs + 1)) ** 2 * resonator
        match = 1.2 * resonator - 1
        swing = gain * a[..., 0, 0] + 0.3 * resonator * a[..., 0, 1]
        limited = swing / np.sqrt(1 + 1000 / vds**2 * np.abs(swing) ** 2)
        b = np.zeros_like(a)
        b[..., 0, 0] = 0.4 * match * a[..., 0, 0] + 0.02 * a[..., 0, 1]
        b[..., 0, 1] = limited + (match - 0.3 * resonator) * a[..., 0, 1]
        b[..., 1, 1] = 0.5 * limited**2
        drain = 0.03 * (1 + np.tanh(1.25 * (vgs + 1))) + 0.4 * np.abs(limited) ** 2
        i_dc = np.stack([0 * drain, drain], axis=-1)
        return b * cables, np.broadcast_to([vgs, vds], i_dc.shape), i_dc

    def waves(self, freq_hz, vgs=(-1.2,), vds=(5.0,), drives_dbm=DRIVES_DBM, loads=LOADS):
        """A load-pull at every combination of the fundamentals and biases."""
        drive_dbm, load = (grid.ravel() for grid in np.meshgrid(drives_dbm, np.arange(len(loads))))
        parts = []
        for setting in np.array(np.meshgrid(freq_hz, vgs, vds)).reshape(3, -1).T:
            a = np.zeros((len(load), 2, 2), complex)
            a[:, 0, 0] = np.sqrt(1e-3 * 10 ** (drive_dbm / 10))
            for _ in range(60):
                a[:, 0, 1] = loads[load] * self.respond(a, *setting)[0][:, 0, 1]
            parts.append([a, *self.respond(a, *setting), np.tile(setting, (len(a), 1)), drive_dbm, load])
        *readings, settings, drive_dbm, load = map(np.concatenate, zip(*parts, strict=True))
        labels = {"drive_dbm": drive_dbm, "load": load, "vgs": settings[:, 1], "vds": settings[:, 2]}
        return muf.Waves.from_arrays(settings[:, 0], *readings, labels=labels)


class OwnModel:
    """The stage itself as a user's model that is known at some fundamentals, so that only interpolation errs."""

    name, reference = "tuned", muf.Waves.from_arrays(1e9, [[[1, 0]]], [[[0, 0]]]).reference

    def __init__(self, stage, fundamentals):
        self.stage, self.fundamentals = stage, np.array(fundamentals)

    def device(self, freq_hz):
        assert freq_hz in self.fundamentals

        def bind():
            return lambda a: muf.Response(*self.stage.respond(a, freq_hz))

        return muf.Device((), bind, lambda a, b: [], 2, 2, (1, 2))
