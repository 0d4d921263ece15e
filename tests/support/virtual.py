"""Raw measurements made with scikit-rf's network algebra, so that no convention of ours is taken on trust."""

import numpy as np
import skrf

import muf

C0 = 299_792_458.0


def network(freq_hz, s):
    return skrf.Network(frequency=skrf.Frequency.from_f(freq_hz, unit="hz"), s=np.broadcast_to(s, (len(freq_hz), 2, 2)))


def random_s(generator, count, reflection=0.2, transmission=0.8):
    phases = np.exp(2j * np.pi * generator.random((count, 2, 2)))
    return (
        np.array([[reflection, transmission], [transmission, reflection]])
        * generator.uniform(0.5, 1, phases.shape)
        * phases
    )


class Analyser:
    """Unequal, non-reciprocal error boxes and switch terms; or none at all."""

    def __init__(self, freq_hz, ereff=4.0 - 0.04j, seed=0, ideal=False, cutoff_hz=0.0, **boxes):
        generator = np.random.default_rng(seed)
        self.freq_hz = np.asarray(freq_hz, float)
        self.gamma = 2j * np.pi / C0 * np.sqrt(ereff * (self.freq_hz**2 - cutoff_hz**2) + 0j)
        count = len(self.freq_hz)
        self.left, self.right = (
            network(self.freq_hz, 1 - np.eye(2) if ideal else random_s(generator, count, **boxes)) for _ in range(2)
        )
        self.switch = random_s(generator, count, 0, 0 if ideal else 0.2)
        self.device = random_s(generator, count, 0.6, 1) * np.array([[1, 0.1], [3, 1]])

    def line(self, length):
        return np.exp(-self.gamma * length)[:, None, None] * (1 - np.eye(2))

    def raw(self, s, name="raw"):
        terms = (network(self.freq_hz, self.switch).s21, network(self.freq_hz, self.switch).s12)
        seen = skrf.calibration.terminate(self.left ** network(self.freq_hz, s) ** self.right, *terms)
        return muf.SParameters.from_arrays(self.freq_hz, seen.s, source=name)

    def reflect(self, gamma):
        return self.raw(np.broadcast_to(gamma, self.freq_hz.shape)[:, None, None] * np.eye(2), "reflect")

    def lines(self, lengths, stated=None):
        pairs = zip(lengths, lengths if stated is None else stated, strict=True)
        return [muf.Line(self.raw(self.line(true), f"line {true}"), said) for true, said in pairs]

    def calibrate(self, lines, reflects=None, ereff=4.0, **options):
        switch = muf.SParameters.from_arrays(self.freq_hz, self.switch)
        reflects = reflects or [muf.Reflect(self.reflect(-0.98))]
        return muf.multiline_trl(lines, reflects, ereff=ereff, switch_terms=switch, **options)

    def read_waves(self, a, b, places):
        """Raw waves for true ones (state, harmonic, port) at the connectors, at the frequencies of index `places`."""
        boxes = np.stack([self.left.s, self.right.flipped().s], axis=1)[places][..., : a.shape[-1], :, :]
        a_read = (a - boxes[..., 1, 1] * b) / boxes[..., 1, 0]
        return muf.Waves.from_arrays(
            self.freq_hz[places[:, 0]], a_read, boxes[..., 0, 0] * a_read + boxes[..., 0, 1] * b
        )


def tickled(drive_dbm, harmonics=2, phases=4, seed=0, below_db=40, noise=0.0, freq_hz=1e9):
    """The virtual amplifier's true waves on a mismatched bench."""
    from muf.bench.amplifier import Amplifier
    from muf.bench.nvna import Nvna

    nvna = Nvna(generator=np.random.default_rng(seed))
    sent = nvna.small_tones(drive_dbm, harmonics, phases, below_db)
    a, b, current = nvna.drive(Amplifier(), freq_hz * np.arange(1, harmonics + 1), sent.reshape(-1, harmonics, 2))
    i_dc = np.column_stack([0 * current, current])
    labels = {"level": np.repeat(drive_dbm, sent.shape[1])}
    return muf.Waves.from_arrays(
        freq_hz, nvna.noise(a, noise), nvna.noise(b, noise), 2.0 + 0 * i_dc, i_dc, labels=labels
    )
