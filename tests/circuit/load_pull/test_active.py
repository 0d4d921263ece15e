import numpy as np
import pytest
from support.figures import measured

import muf
from muf.bench.amplifier import Amplifier
from muf.bench.nvna import Nvna
from muf.bench.transistor import Transistor
from muf.circuit.load_pull.active import active_load_pull

SIDE = np.linspace(-0.45, 0.45, 5)
GRID = (SIDE[:, None] + 1j * SIDE).ravel()


class Bench:
    """An injection of unknown gain that compresses, noise 60 dB below the output, and a random time for each state."""

    def __init__(self, settle, drive_dbm, seed, harmonic=1, harmonics=2):
        self.settle, self.harmonic, self.random = settle, harmonic, np.random.default_rng(seed)
        self.sent = np.zeros((harmonics, 2), complex)
        self.sent[0, 0] = 10 ** ((drive_dbm - 30) / 20)
        self.output = abs(settle(self.sent)[1][harmonic - 1, 1])
        self.gain = self.random.uniform(2, 6) * self.output * np.exp(2j * np.pi * self.random.uniform())
        self.true = []

    def __call__(self, setting):
        sent = self.sent.copy()
        sent[self.harmonic - 1, 1] = self.gain * setting / np.sqrt(1 + 0.3 * abs(setting) ** 2)
        a, b = self.settle(sent)[:2]
        self.true.append(a[self.harmonic - 1, 1] / b[self.harmonic - 1, 1])
        turn = np.exp(2j * np.pi * self.random.uniform() * np.arange(1, len(a) + 1))[:, None]
        noise = 1e-3 * self.output * (self.random.normal(size=(2, *a.shape, 2)) @ [1, 1j])
        noise[:, 0, 0] *= min(abs(a[0, 0]) / self.output, 1)
        return muf.Waves.from_arrays(1e9, [a * turn + noise[0]], [b * turn + noise[1]])


def amplifier(sent):
    return Nvna().drive(Amplifier(), np.array([25e9, 50e9]), sent)


def transistor(sent):
    return Transistor().terminated(sent, np.array([0.15 - 0.1j, 0.2j]))


def measurements_a_point(bench, targets=GRID, **options):
    waves = active_load_pull(bench, targets, limit=1, **options)
    hits = waves.a.coords["on_target"].values == 1
    aimed = waves.a.coords["target"].values[hits]
    assert sorted(aimed) == list(range(len(targets)))
    pulled = options.get("harmonic", 1)
    read = (waves[f"A2{pulled}"].nominal / waves[f"B2{pulled}"].nominal).values[hits]
    assert (abs(read - targets[aimed]) <= 0.05 * np.maximum(abs(targets[aimed]), 0.2)).all()
    assert abs(np.array(bench.true)[hits] - targets[aimed]).max() < 0.05
    assert len(bench.true) == len(hits)
    return len(hits) / len(targets)


@pytest.mark.parametrize(
    ("device", "drive_dbm"), [(amplifier, -15), (amplifier, 3), (transistor, -6), (transistor, 0), (transistor, 3)]
)
def test_a_grid_takes_few_measurements(device, drive_dbm):
    most = max(measurements_a_point(Bench(device, drive_dbm, seed)) for seed in range(3))
    measured(f"active load-pull of the {device.__name__} at {drive_dbm} dBm, measurements a point", most, 2.3)


def test_a_harmonic_is_steered_too():
    assert measurements_a_point(Bench(amplifier, 0, 1, harmonic=2), harmonic=2) <= 2.3


@pytest.mark.slow
def test_the_simulated_fet_in_compression(data):
    model = muf.run_study(data / "nvna_amplifier" / "loadpull.toml", samples=0)["cardiff"]
    device = model.device(1e9)
    respond = device.bind(*(parameter.nominal.values[None] for parameter in device.parameters))

    def settle(sent):
        a = sent
        for _ in range(30):
            b = respond(a[None, None]).b[0, 0]
            a = sent + np.array([0.08j, -0.1]) * b
        return a, b

    assert max(measurements_a_point(Bench(settle, 7, seed, harmonics=3), 0.8 * GRID) for seed in range(3)) <= 2.3


def test_an_unreachable_target_is_named_and_the_limit_holds():
    with pytest.warns(muf.MufWarning, match=r"1 of 3 targets: -0.9\+0j \(target 1, .* more than the limit"):
        waves = active_load_pull(Bench(amplifier, -5, 0), [0.1, -0.9, 0.1j], limit=0.08)
    labels = waves.a.coords
    assert np.hypot(labels["setting_re"], labels["setting_im"]).max() <= 0.08
    assert sorted(labels["target"].values[labels["on_target"] == 1]) == [0, 2]


def test_the_states_keep_their_uncertainty_and_supplies(tmp_path):
    with muf.settings(samples=0):
        scale = muf.normal("scale", 1, u=0.01)

    def measure(setting):
        a, b, current = transistor(np.array([[0.02, setting], [0, 0]]))
        return muf.Waves.from_arrays(1e9, scale * a[None], scale * b[None], [[0, 10]], [[0, current]], labels={"t": 25})

    muf.save(active_load_pull(measure, [0.3, 0.3j], limit=1), tmp_path / "states.nc")
    waves = muf.load(tmp_path / "states.nc")
    assert np.allclose(abs(waves["B21"]).u(), 0.01 * abs(waves["B21"].nominal))
    assert (waves["v2_dc"].nominal == 10).all() and "t" in waves.labels


def test_bad_input_is_refused():
    bench = Bench(amplifier, -5, 0)
    for measure, targets, options, message in [
        (bench, [], {}, "one or more finite"),
        (bench, [0.1], {"tolerance": 5}, "between 0 and 1"),
        (bench, [0.1], {"harmonic": 3}, "harmonic 3"),
        (lambda _: None, [0.1], {}, "Waves of one state"),
        (lambda _: muf.Waves.from_arrays(1e9, [[[1, 0]]], [[[0, 2]]]), [0.1], {}, "does not move the load"),
    ]:
        with pytest.raises(muf.InputError, match=message):
            active_load_pull(measure, targets, limit=1, **options)
