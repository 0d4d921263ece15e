"""Random large-signal states of the virtual amplifier."""

import numpy as np

import muf
from muf.bench.amplifier import Amplifier


def respond(a, freq_hz=1e9, volts=2.0):
    """Behind a line at its output, and with an output and a current that follow the supply."""
    b, current = Amplifier().respond(a)
    b[..., 1] *= np.exp(-2j * np.outer(freq_hz / 1e9 - 1, np.arange(1, a.shape[-2] + 1)))
    b[..., 1] *= np.sqrt(np.reshape(volts, (-1, 1)) / 2)
    return b, np.column_stack([0 * current, current * volts / 2])


def scattered(count, harmonics=2, freq_hz=1e9, volts=2.0, seed=0, drive_dbm=(-20, -2), reach=1.0, dc=True):
    """Each state has its own drive, time, A21 and harmonics at port 2. The fundamentals and voltages take turns."""
    generator = np.random.default_rng(seed)
    a = np.zeros((count, harmonics, 2), complex)
    a[:, 0, 0] = 1
    a[..., 1] = reach * np.sqrt(generator.random((count, harmonics))) / np.arange(1, harmonics + 1) ** 2
    a *= 10 ** ((generator.uniform(*drive_dbm, (count, 1, 1)) - 30) / 20)
    a *= np.exp(2j * np.pi * generator.random(a.shape))
    freq_hz, volts = np.resize(freq_hz, count), np.resize(volts, count)
    b, i_dc = respond(a, freq_hz, volts)
    return muf.Waves.from_arrays(freq_hz, a, b, *([np.column_stack([0 * volts - 1, volts]), i_dc] if dc else []))


def inside(count=12, **options):
    """States well within the region of the others."""
    return scattered(count, seed=99, drive_dbm=(-16, -4), reach=0.6, **options)
