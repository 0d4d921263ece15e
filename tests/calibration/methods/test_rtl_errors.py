"""RTL's line impedance and terminations, against finite differences through a bench that scikit-rf simulates."""

import numpy as np
import pytest
import skrf

import muf
from muf.io.waves.wave_table import wave_table_text

GRID = np.array([1e9, 1.5e9])
LOADS = np.array([0.1, -0.7, 0.6j, 0.5 - 0.4j])
DELAYS = (0.15e-9, 0.25e-9)
REFLECT = 0.8 - 0.5j  # neither an open nor a short, which are the same in every impedance
BOXES = np.array([[[1.1, 0.2j], [0.1, 0.8 - 0.3j]], [[0.7j, 0.05], [-0.1 + 0.1j, 1.2]]])  # from true to read waves
DEVICE = np.array([[0.3j, 0.02], [2, -0.4]])


def read(s, loads):
    """The raw waves of a two-port that ends in each load in turn."""
    s, gamma = np.broadcast_to(s, (len(GRID), 2, 2)), np.array(loads, complex)[:, None]
    b2 = s[:, 1, 0] / (1 - s[:, 1, 1] * gamma)
    true = np.array([[np.ones_like(b2), s[:, 0, 0] + s[:, 0, 1] * gamma * b2], [gamma * b2, b2]])
    a, b = np.einsum("pij,pjlf->ilfp", BOXES, true).reshape(2, -1, 1, 2)
    labels = {"load": np.arange(len(loads)).repeat(len(GRID))}
    return muf.Waves.from_arrays(np.tile(GRID, len(loads)), a, b, labels=labels)


def standards(ohms, loads):
    """The thru, the lines and the reflect. `loads` has a row for the thru, and one for each line."""
    frequency = skrf.Frequency.from_f(GRID, unit="hz")
    medium = skrf.media.DefinedGammaZ0(frequency, gamma=2j * np.pi * GRID + 1e8, z0=ohms, z0_port=50)
    lines = [read(medium.line(delay, "m").s, row) for delay, row in zip(DELAYS, loads[1:], strict=False)]
    return read(1 - np.eye(2), loads[0]), lines, read(np.diag([REFLECT, 0]), [0])


def ratios(waves):
    return muf.stack([waves[name] / waves["A11"] for name in ("B11", "A21", "B21")], "ratio")


def corrected(ohms, loads, **options):
    thru, lines, reflect = standards(ohms, loads)
    calibration = muf.rtl(thru, lines, muf.Standard(reflect, REFLECT), **options)
    return ratios(calibration.correct(read(DEVICE, [0.3]), relative=True))


def parts(values):
    return np.stack([values.real, values.imag], axis=-1)


@pytest.fixture(autouse=True)
def first_order():
    with muf.settings(samples=0):
        yield


@pytest.mark.parametrize("ohms", [44, 56 - 3j])
def test_a_known_line_impedance_is_corrected_for(ohms):
    loads = np.tile(LOADS, (3, 1))
    device = corrected(ohms, loads, line_impedance=ohms).nominal
    np.testing.assert_allclose(device, corrected(50, loads).nominal, atol=1e-9)
    np.testing.assert_allclose(device.isel(ratio=2), 2 / (1 + 0.4 * 0.3), atol=1e-9)


def test_an_uncertain_line_impedance_has_the_effect_of_a_wrong_one():
    loads = np.tile(LOADS, (2, 1))
    above, below = (corrected(46 + step, loads, line_impedance=46).nominal.values for step in (1e-3, -1e-3))
    device = corrected(46, loads, line_impedance=muf.normal("line", 46.0, 0.5))
    np.testing.assert_allclose(device.u(), abs(parts(above - below)) * 0.5 / 2e-3, rtol=1e-4, atol=1e-8)
    assert device.u().max() > 1e-3


@pytest.mark.parametrize(("lines", "count", "ohms"), [(1, 3, 50), (2, 4, 40)])
def test_repeatability_has_the_effect_of_terminations_that_change(lines, count, ohms):
    loads, options = np.tile(LOADS[:count], (lines + 1, 1)), {} if ohms == 50 else {"line_impedance": ohms}
    device, variance = corrected(ohms, loads, termination_repeatability=0.002, **options), 0
    for change in np.eye(loads.size).reshape(-1, *loads.shape):
        # The result is analytic in the terminations, so an imaginary change has an effect of the same size.
        moved = corrected(ohms, loads + 1e-6 * change, **options).nominal.values - device.nominal.values
        variance += abs(moved * 0.002 / 1e-6) ** 2
    np.testing.assert_allclose(device.u(), np.sqrt(np.stack([variance, variance], -1)), rtol=1e-4)


def test_a_study_has_both_in_its_budget_and_its_samples(tmp_path):
    loads = np.tile(LOADS, (2, 1))
    thru, (line,), reflect = standards(46, loads)
    for name, waves in {"thru": thru, "line": line, "reflect": reflect, "dut": read(DEVICE, [0.3])}.items():
        (tmp_path / f"{name}.csv").write_text(wave_table_text(waves))
    (tmp_path / "study.toml").write_text(
        'dut.device = { measured = "dut.csv", relative = true }\n[calibration]\nmethod = "rtl"\nthru = "thru.csv"\n'
        'line = "line.csv"\nreflect = { measured = "reflect.csv", gamma = "0.8-0.5j" }\n'
        'line_impedance = "46.0(5) ohm"\ntermination_repeatability = 0.002\n'
    )
    run = muf.run_study(tmp_path / "study.toml", samples=2000)
    device = ratios(run["device"])
    expected = corrected(46, loads, line_impedance=muf.normal("line", 46.0, 0.5), termination_repeatability=0.002)
    assert not run.warnings
    assert {mechanism.origin for mechanism in device.mechanisms} == {"reference impedance", "termination repeatability"}
    np.testing.assert_allclose(device.u(), expected.u(), rtol=1e-4)
    np.testing.assert_allclose(device.u("monte-carlo"), expected.u(), rtol=0.07)


@pytest.mark.parametrize("wrong", [{"line_impedance": -50}, {"termination_repeatability": -0.1}])
def test_impossible_values_are_refused(wrong):
    with pytest.raises(muf.InputError, match=f"{next(iter(wrong))} is -"):
        corrected(50, np.tile(LOADS, (2, 1)), **wrong)
