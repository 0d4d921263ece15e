"""Invented devices, each of which one family of models describes exactly. Waves are (..., harmonic, port).

Such a device leaves no misfit, so a model's intervals must hold its truth just as often as they say.
"""

import numpy as np

from .amplifier import Amplifier, Array

_S = np.array([[0.08 - 0.06j, 0.02j], [1.9 - 0.8j, 0.1 + 0.15j]])
_MILLIWATT = 1e-3


class TickledDevice(Amplifier):
    """X-parameters of two harmonics that are polynomials in the drive, with 1 dB of compression near 0 dBm."""

    def xs(self, drive: Array) -> Array:
        """The true XS (..., output, input) at these sizes of A11, in sqrt(W).

        The waves are in the order 11, 21, 12, 22. The column of A11 is zero, since that is the large signal.
        """
        x = np.asarray(drive)[..., None, None] / np.sqrt(_MILLIWATT)
        linear = np.kron(np.diag([1, 0.6j]), _S) * np.array([0, 1, 1, 1])
        mixing = np.array([[0, 0, 0.01, 0], [0, 0, 0.2j, 0.05], [0, 0.01j, 0, 0], [0, 0.06, 0, 0]])
        return linear * (1 - 0.08 * x**2) + mixing * x

    def respond(self, a: Array) -> tuple[Array, Array]:
        drive = np.abs(a[..., 0, 0])
        drive_phasors = np.exp(1j * np.angle(a[..., :1, :1]) * np.array([[1], [2]]))
        small = (a / drive_phasors).reshape(*drive.shape, 4)
        x = drive[..., None] / np.sqrt(_MILLIWATT)
        large = np.array([*_S[:, 0], 0, 0]) + x * np.array([0, 0, 0.02j, 0.15 - 0.1j])
        large = large + x**2 * np.array([0.01j, -0.17 + 0.14j, 0, 0])
        b = large * drive[..., None] + (self.xs(drive) @ small[..., None])[..., 0]
        b = b + x**2 * np.array([0.004, 0.05 - 0.03j, 0, 0]) * small[..., 1:2].conj()
        current = 0.004 + 0.002 * x[..., 0] ** 2 + 0.01 * x[..., 0] * (small[..., 1] * (1 + 0.5j)).real
        return b.reshape(a.shape) * drive_phasors, current


class PulledDevice:
    """A Cardiff model of the second order in A21, with one harmonic."""

    def respond(self, a: Array) -> tuple[Array, Array]:
        power = np.abs(a[..., 0]) ** 2 / _MILLIWATT
        x = a[..., 1] / a[..., 0]
        bent = -0.17 + 0.14j + 0.04j * x + 0.05 * x.conj() + 0.02 * x**2 - 0.01j * x.conj() ** 2 - 0.03 * np.abs(x) ** 2
        return a @ _S.T + (a[..., 0] * power * bent)[..., None] * np.array([0.05j, 1]), 0 * power[..., 0]


class ThreePortDevice:
    """A linear three-port whose third port ends in a real reflection that rises with its drive. One harmonic."""

    def respond(self, a: Array) -> tuple[Array, Array]:
        w = a[..., 0] + (0.15 - 0.1j) * a[..., 1]
        reflection = 0.3 * np.log1p(np.abs(w) ** 2 / _MILLIWATT)
        returned = w * reflection / (1 - 1j * reflection)
        return a @ _S.T + returned[..., None] * np.array([0.1 + 0.15j, -1.6 + 0.9j]), np.zeros(a.shape[:-2])
