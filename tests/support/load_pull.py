"""Devices with closed forms, and the states that a load-pull bench would measure on them."""

from dataclasses import replace

import numpy as np

import muf

S = np.array([[0.3 - 0.1j, 0.02j], [3 - 1j, 0.1 + 0.2j]])
DRIVES = np.array([-45.0, -30, -20, -14, -11, -8, -6, -4])


def amplitude(dbm):
    return 10 ** ((np.asarray(dbm, float) - 30) / 20)


def rings(radii=(0.4, 0.8, 1.2), phases=8, centre=True):
    """Values of A21/|A11|."""
    return np.r_[[0] * centre, np.outer(radii, np.exp(2j * np.pi * np.arange(phases) / phases)).ravel()]


def device(b21):
    """The two-port whose B21/|A11| is b21(power, x), with x = A21/|A11|, the phase of A11 out and the power in mW."""

    def respond(a):
        x, power = a[:, 0, 1] / a[:, 0, 0], 1e3 * abs(a[:, 0, 0]) ** 2
        b = a[:, 0, :1] * np.column_stack([S[0, 0] + S[0, 1] * x, b21(power, x)])
        return b[:, None], np.column_stack([0 * power, 0.1 + power * (0.02 + 0.01 * x.real)])

    return respond


def analytic(power, x):
    return S[1, 0] + S[1, 1] * x + power * (-0.8 + 0.3j + 0.2j * x)


def linear(power, x):
    return analytic(power, x) + power * (0.1 - 0.15j) * x.conj()


def quadratic(power, x):
    return linear(power, x) + power * (0.05 * x**2 + 0.03j * x.conj() ** 2 - 0.08 * abs(x) ** 2)


def cubic(power, x):
    return quadratic(power, x) + power * (0.02j * x**3 - 0.04 * abs(x) ** 2 * x + 0.01 * x.conj() ** 3)


def rational(power, x):
    return linear(power, x) / (1 + power * (0.2 * x - 0.1j * x.conj() + 0.1 * abs(x) ** 2))


def measure(respond, x=None, drives=DRIVES, drift=0.0, freq_hz=1e9, volts=5.0, **labels):
    """Each load at each drive, from a random time. With `drift`, A21 leaks into A11 as on a mismatched source."""
    x = rings() if x is None else np.asarray(x, complex)
    a = amplitude(drives)[:, None, None] * np.column_stack([1 + drift * x, x])
    a = a.reshape(-1, 1, 2) * np.exp(2j * np.pi * np.random.default_rng(0).random((a.size // 2, 1, 1)))
    b, i_dc = respond(a)
    labels["level"] = np.repeat(drives, len(x))
    return muf.Waves.from_arrays(freq_hz, a, b, volts + 0 * i_dc, i_dc, labels=labels)


def noisy(waves, level, seed=0, declared=1.0, fields=("a", "b")):
    """With noise drawn, and that share of it declared."""
    generator, changed = np.random.default_rng(seed), {}
    for name in fields:
        true = getattr(waves, name).nominal
        read = true + level * generator.normal(size=(*true.shape, 2)) @ [1, 1j]
        changed[name] = muf.normal(f"{name} noise {seed}", read, declared * level) if declared else muf.Quantity(read)
    return replace(waves, **changed)


def joined(*parts):
    arrays = [np.concatenate([getattr(part, name).nominal for part in parts]) for name in ("a", "b", "v_dc", "i_dc")]
    labels = {name: np.concatenate([part.a.coords[name] for part in parts]) for name in parts[0].labels}
    return muf.Waves.from_arrays(np.concatenate([part.freq_hz for part in parts]), *arrays, labels=labels)
