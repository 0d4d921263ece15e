import numpy as np
import pytest

import muf
from muf.rf.derived.from_loads import s_from_loads
from muf.rf.derived.waveforms import terminations, waveforms
from muf.rf.reference import RELATIVE_WAVES, Reference

S = np.array([[0.5j, 0.03], [-3 + 1j, 0.4 - 0.2j]])
LOADS = [0, 0.5, -0.3j, 0.2 + 0.4j]


@pytest.fixture(autouse=True)
def first_order():
    with muf.settings(samples=0):
        yield


def from_phasors(v, i, ohms, **fields):
    """Peak phasors (state, harmonic, port)."""
    a, b = ((v + z * i) / (2 * np.sqrt(2 * ohms.real)) for z in (ohms, -np.conj(ohms)))
    return muf.Waves.from_arrays(1e9, a, b, reference=Reference().at(ohms), **fields)


def into_loads(loads, drives=0.01, freq_hz=1e9, noise=0.0, compression=0.0, rng=None, s21=S[1, 0]):
    loads, a1 = np.broadcast_arrays(np.array(loads, complex), np.array(drives, complex))
    a1 = a1 * np.exp(1j * np.arange(len(a1)))
    b2 = s21 * a1 / (1 - S[1, 1] * loads) / (1 + compression * abs(a1) ** 2)
    a, b = np.stack([a1, loads * b2], -1)[:, None], np.stack([S[0, 0] * a1 + S[0, 1] * loads * b2, b2], -1)[:, None]
    if rng:
        b = b + 1e-6 * rng.normal(size=(*b.shape, 2)) @ [1, 1j]
    if noise:
        a, b = muf.normal("a", a, noise), muf.normal("b", b, noise)
    return muf.Waves.from_arrays(freq_hz, a, b)


@pytest.mark.parametrize("ohms", [50.0, 30 - 12j])
def test_waveforms_are_those_that_made_the_waves(ohms):
    v, i = np.array([[1, -4j], [0.1j, 0.5]]), np.array([[1 / ohms, 0.08j], [0, 0.01]])
    late = np.exp(1j * np.outer([0, 2.2], [1, 2]))[..., None]
    shapes = waveforms(from_phasors(v * late, i * late, ohms, v_dc=[[-1, 12]] * 2, i_dc=[[0, 0.1]] * 2), points=16)
    angle = 2 * np.pi * np.arange(16) / 16
    np.testing.assert_allclose(shapes["v2"].nominal, [12 + 4 * np.sin(angle) + 0.5 * np.cos(2 * angle)] * 2)
    np.testing.assert_allclose(shapes["i2"].nominal, [0.1 - 0.08 * np.sin(angle) + 0.01 * np.cos(2 * angle)] * 2)
    np.testing.assert_allclose(shapes["v1"].coords["time_s"][1], np.arange(16) / 16e9)


def test_a_time_shift_is_no_error_but_a_harmonic_s_phase_is():
    a = np.array([[[0.1, 0], [0, 0]]], complex)
    b = np.array([[[0, 0.2], [0, 0.05]]], complex)
    turn = np.exp(1j * muf.normal("delay", 0, 0.1) * np.array([[[1], [2]]]))
    second = np.exp(1j * muf.normal("comb", 0, 0.01) * np.array([[[0], [1]]]))
    shapes = waveforms(muf.Waves.from_arrays(1e9, turn * a, turn * second * b), points=16, impedance=50)
    expected = 10 * 0.05 * 0.01 * abs(np.sin(4 * np.pi * np.arange(16) / 16))
    np.testing.assert_allclose(shapes["v2"].u()[0], expected, atol=1e-9)
    assert "no DC reading at port 1 or 2" in shapes.notes[1]


def test_waveforms_need_an_impedance_a_scale_and_known_states():
    waves = into_loads(LOADS)
    assert waveforms(waves, [3, 1], impedance=50)["v1"].coords["state"].values.tolist() == [3, 1]
    relative = muf.Waves(waves.a, waves.b, reference=Reference(waves=RELATIVE_WAVES))
    at_75 = muf.Waves(waves.a, waves.b, reference=Reference().at(75))
    for faulty, options, words in (
        (waves, {}, "no known number"),
        (waves, {"impedance": 50, "states": 9}, "has no state 9"),
        (relative, {"impedance": 50}, "no absolute scale"),
        (at_75, {"impedance": 50}, "refers to 75 ohm"),
    ):
        with pytest.raises(muf.InputError, match=words):
            waveforms(faulty, **options)
    assert terminations(relative).names == ["gamma_in", "gamma_load1", "power_gain_db"]


def test_terminations_and_a_power_error_that_cancels_in_ratios():
    waves, factor = into_loads(LOADS), muf.normal("meter", 1.0, 0.01)
    figures, loads = terminations(muf.Waves(waves.a * factor, waves.b * factor)), np.array(LOADS)
    gamma_in = S[0, 0] + S[0, 1] * S[1, 0] * loads / (1 - S[1, 1] * loads)
    gain = abs(S[1, 0] / (1 - S[1, 1] * loads)) ** 2 * (1 - abs(loads) ** 2) / (1 - abs(gamma_in) ** 2)
    np.testing.assert_allclose(figures["gamma_load1"].nominal, loads, atol=1e-15)
    np.testing.assert_allclose(figures["gamma_in"].nominal, gamma_in)
    np.testing.assert_allclose(figures["pin_w"].nominal, 1e-4 * (1 - abs(gamma_in) ** 2))
    np.testing.assert_allclose(figures["power_gain_db"].nominal, 10 * np.log10(gain))
    np.testing.assert_allclose(figures["pout_dbm"].u(), 0.2 / np.log(10))
    assert figures["power_gain_db"].u().max() < 1e-8


def test_loads_give_s_parameters_at_each_fundamental():
    freq_hz = np.array([2e9, 1e9, 2e9, 1e9, 2e9])
    network = s_from_loads(into_loads([*LOADS, 0.7], freq_hz=freq_hz, s21=S[1, 0] * freq_hz / 1e9))
    np.testing.assert_allclose(network.s.nominal, [S, S * [[1, 1], [2, 1]]], atol=1e-13)
    assert not network.s.mechanisms


def test_first_order_agrees_with_monte_carlo():
    with muf.settings(samples=4000):
        waves = into_loads([*LOADS, 0.7], freq_hz=[2e9, 1e9, 2e9, 1e9, 2e9], noise=1e-5)
    for value in (s_from_loads(waves).s, *terminations(waves).values, *waveforms(waves, points=4, impedance=50).values):
        np.testing.assert_allclose(value.u("monte-carlo"), value.u(), rtol=0.06)


def test_undeclared_scatter_is_covered():
    freq_hz = np.repeat(np.arange(1, 301) * 1e7, 4)
    fitted = s_from_loads(into_loads(LOADS * 300, freq_hz=freq_hz, rng=np.random.default_rng(1))).s.real
    low, high = fitted.interval(0.95)
    assert ((low < S.real) & (high > S.real)).mean() == pytest.approx(0.95, abs=0.025)


def test_compression_is_warned_of_and_can_be_left_out():
    waves = into_loads([0, 0.5] * 3, np.repeat([0.001, 0.002, 0.1], 2), compression=10)
    swept = into_loads([0, 0.5] * 3, np.repeat([0.001, 0.05, 0.1], 2), compression=10)
    with pytest.warns(muf.MufWarning, match="not linear at 1 GHz"):
        s_from_loads(swept)
    with pytest.warns(muf.MufWarning, match="not linear at 1 GHz"):
        s_from_loads(waves)
    np.testing.assert_allclose(s_from_loads(waves, max_drive_dbm=-20).s.nominal[0], S, atol=2e-4)
    with pytest.raises(muf.InputError, match="fewer than two states with a drive of at most -40 dBm"):
        s_from_loads(waves, max_drive_dbm=-40)


@pytest.mark.parametrize(("loads", "noise"), [([0.3, 0.3], 0), ([0, 0], 0), ([0.3, 0.305], 0), ([0.3, 0.35], 1e-2)])
def test_coinciding_loads_are_refused(loads, noise):
    with pytest.raises(muf.InputError, match="coincide at 1 GHz"):
        s_from_loads(into_loads(loads, [0.05, 0.1], noise=noise, compression=10))
