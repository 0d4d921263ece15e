from dataclasses import replace

import numpy as np
import pytest
from support.virtual import Analyser, network

import muf

GRID = np.array([10e9, 20e9, 40e9])
ANALYSER = Analyser(GRID)
LENGTHS = [0, 1e-3, 2.3e-3]
CALIBRATION = ANALYSER.calibrate(ANALYSER.lines(LENGTHS))
ATTENUATOR = 0.1 * (1 - np.eye(2))


def corrected(bench, s, **options):
    raw = ANALYSER.raw(s)
    return CALIBRATION.correct(bench.apply(raw, CALIBRATION, **options))


def test_a_connection_is_a_near_thru_at_the_device():
    """Against scikit-rf's cascade of each small change in turn."""
    bench = muf.Bench(connector=muf.Joint(reflection=1e-3, gain_db=0.01, phase_deg=0.2, at_hz=20e9))
    device, variance = network(GRID, ANALYSER.device), 0
    reflections = [np.diag(pattern) * 1e-3 * unit for pattern in np.eye(2) for unit in (1, 1j)]
    for change in (*reflections, *((1 - np.eye(2)) * size for size in (0.01 * np.log(10) / 20, 0.2j * np.pi / 180))):
        joint = network(GRID, 1 - np.eye(2) + 1e-4 * change * (GRID / 20e9)[:, None, None])
        for moved in (joint**device, device**joint):
            error = (moved.s - device.s) / 1e-4
            variance += np.stack([error.real, error.imag], -1) ** 2
    measured = corrected(bench, ANALYSER.device)
    np.testing.assert_allclose(measured.s.nominal, ANALYSER.device, atol=1e-12)
    np.testing.assert_allclose(measured.s.u(), np.sqrt(variance), rtol=1e-4)
    np.testing.assert_allclose(measured.s.u("monte-carlo"), np.sqrt(variance), rtol=0.1)


def test_connections_are_independent_but_drift_is_common():
    for key, expected in (("cable", 0), ("drift", 1)):
        bench = muf.Bench(**{key: muf.Joint(phase_deg=0.3, ports=[2])})
        first, second = (np.angle(corrected(bench, ATTENUATOR * size, hours=size)["S21"], deg=True) for size in (1, 2))
        np.testing.assert_allclose(first.u(), 0.3, rtol=1e-6)
        np.testing.assert_allclose(second.u(), 0.6 if key == "drift" else 0.3, rtol=1e-6)
        np.testing.assert_allclose(muf.correlation(first, second), expected, atol=1e-9)
        assert muf.correlation(first[0], first[2]).item() == pytest.approx(1)


def test_a_standard_used_as_a_device_has_the_same_errors():
    bench = muf.Bench(muf.Joint(1e-3, 0.01, 0.1), receivers=muf.Receivers(1e-4, 0.01, 0.1, 0.05, 0.2, 0.01))
    lines = [replace(line, measured=bench.apply(line.measured, CALIBRATION)) for line in ANALYSER.lines(LENGTHS)]
    thru = ANALYSER.calibrate(lines).correct(bench.apply(ANALYSER.raw(ANALYSER.line(0)), CALIBRATION))
    np.testing.assert_allclose(thru["S21"].samples, 1, atol=1e-12)
    origins = {"connection repeatability", "noise floor", "trace noise", "receiver nonlinearity"}
    assert set(thru["S11"].budget("origin").sources) == origins


def test_receivers_against_closed_forms():
    ideal = Analyser(GRID, ideal=True)
    calibration = ideal.calibrate(ideal.lines(LENGTHS))
    bench = muf.Bench(receivers=muf.Receivers(1e-4, 0.002, 0.03, 0.05, 0.4, 0.004, full_scale=0.5))
    s21 = calibration.correct(bench.apply(ideal.raw(ATTENUATOR), calibration))["S21"]
    size, phase = (20 * np.log10(abs(s21))).budget("origin"), np.angle(s21, deg=True).budget("origin")
    np.testing.assert_allclose(size["noise floor"], 20 / np.log(10) * 1e-3, rtol=1e-6)
    np.testing.assert_allclose([size["trace noise"], phase["trace noise"]], [[0.002] * 3, [0.03] * 3], rtol=1e-6)
    np.testing.assert_allclose(size["receiver nonlinearity"], np.hypot(0.05 * 0.04, 0.004 * np.log10(25)), rtol=1e-6)
    np.testing.assert_allclose(phase["receiver nonlinearity"], 0.4 * 0.04, rtol=1e-6)


def repeats_of_a_thru(phases_deg):
    raws = [ANALYSER.raw(ANALYSER.line(0) * np.exp(1j * np.deg2rad(phase))).s.nominal for phase in phases_deg]
    return muf.SParameters(muf.from_repeats("thru", raws, origin="repeatability"))


def test_repeats_of_a_thru_give_one_connections_scatter():
    phases = [0.1, -0.2, 0.05, 0.3, -0.15]
    bench = muf.Bench(cable=muf.Joint(measured=repeats_of_a_thru(phases), ports=[1]))
    phase_deg = np.angle(corrected(bench, ATTENUATOR)["S21"], deg=True)
    np.testing.assert_allclose(phase_deg.u(), np.std(phases, ddof=1), rtol=1e-3)
    np.testing.assert_allclose(phase_deg.dof(), 4)


def test_repeats_hold_their_own_connections_and_noise():
    raw = repeats_of_a_thru([0.1, 0, -0.1])
    bench = muf.Bench(muf.Joint(phase_deg=0.05), receivers=muf.Receivers(1e-4))
    assert bench.apply(raw, CALIBRATION).s.budget("origin").sources == ["repeatability"]
    sweeps = replace(bench, repeats="sweeps").apply(raw, CALIBRATION)
    assert sweeps.s.budget("origin").sources == ["repeatability", "connection repeatability"]


def test_waves_feel_the_same_joint():
    a = np.ones((3, 1, 2)) * [1, 0.0]
    raw = ANALYSER.read_waves(a, a @ ATTENUATOR, np.arange(3)[:, None])
    waves = CALIBRATION.correct(muf.Bench(muf.Joint(2e-3, phase_deg=0.3)).apply(raw, CALIBRATION), relative=True)
    np.testing.assert_allclose((waves["B11"] / waves["A11"]).u(), 2e-3, rtol=1e-3)
    np.testing.assert_allclose(np.angle(waves["B21"] / waves["A11"], deg=True).u(), 0.3 * np.sqrt(2), rtol=1e-6)
