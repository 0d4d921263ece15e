import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.virtual import Analyser, network

import muf

GRID = np.linspace(3e9, 60e9, 39)
LENGTHS = [0.0, 0.7e-3, 1.9e-3, 5.3e-3]


def error(calibration, analyser, expected=None):
    corrected = calibration.correct(analyser.raw(analyser.device)).s.nominal.values
    return np.abs(corrected - (analyser.device if expected is None else expected)).max(axis=(1, 2))


def noisy(measured, name, level=1e-3):
    return replace(measured, s=muf.normal(name, measured.s.nominal, level))


@given(seed=st.integers(0, 10**6), estimate=st.floats(2.8, 5.5), loss=st.sampled_from([0, 0.04, 0.3]))
def test_recovers_a_non_reciprocal_device_from_a_rough_estimate(seed, estimate, loss):
    analyser = Analyser(GRID, 4 - 1j * loss, seed)
    calibration = analyser.calibrate(analyser.lines(LENGTHS), ereff=estimate)
    assert error(calibration, analyser).max() < 1e-11
    np.testing.assert_allclose(calibration["gamma"].nominal, analyser.gamma, rtol=1e-10)
    np.testing.assert_allclose(calibration["ereff"].nominal, 4 - 1j * loss, rtol=1e-10)


@pytest.mark.parametrize("lengths", [[0, 1e-3], LENGTHS, [0, 1e-3, 1e-3]])
@pytest.mark.parametrize("gamma", [-1, 1])
def test_ideal_standards_solve_exactly(lengths, gamma):
    analyser = Analyser(np.linspace(10e9, 60e9, 11), 4, ideal=True)
    calibration = analyser.calibrate(analyser.lines(lengths), [muf.Reflect(analyser.reflect(gamma), gamma)])
    assert error(calibration, analyser).max() < 1e-14
    np.testing.assert_allclose(calibration.terms.nominal, np.tile([0, 0, 1, 0, 0, 1, 1], (11, 1)), atol=1e-14)


def test_error_boxes_that_reflect_more_than_they_pass():
    analyser = Analyser(GRID, reflection=0.7, transmission=0.3)
    assert error(analyser.calibrate(analyser.lines(LENGTHS)), analyser).max() < 1e-9


def test_one_line_through_several_half_turns_warns_only_there():
    analyser = Analyser(np.linspace(2e9, 60e9, 117))
    with pytest.warns(muf.MufWarning, match=r"ill-conditioned at 2 GHz to 2.5 GHz, 22.5 GHz to 27.5 GHz, 47.5 GHz"):
        calibration = analyser.calibrate(analyser.lines([0, 3e-3]), ereff=3.2)
    good = calibration.diagnostics.sel(diagnostic="effective_phase_deg").values >= 20
    assert error(calibration, analyser)[good].max() < 1e-11


def test_long_lines_at_two_frequencies():
    analyser = Analyser([25e9, 50e9], 1 - 0.001j)
    assert error(analyser.calibrate(analyser.lines([0, 13.004e-3, 14.913e-3]), ereff=1.1), analyser).max() < 1e-11


@pytest.mark.parametrize("options", [{"ereff": 1, "cutoff_hz": 59e9}, {"ereff": 0.55}])
def test_waveguide(options):
    analyser = Analyser(np.linspace(75e9, 110e9, 36), 1, cutoff_hz=59e9)
    assert error(analyser.calibrate(analyser.lines([0, 0.88e-3]), **options), analyser).max() < 1e-11


def test_a_turning_reflect_is_followed_and_several_agree():
    analyser = Analyser(GRID)
    short = muf.Reflect(analyser.reflect(-np.exp(-2 * analyser.gamma * 1.5e-3)), -1)  # turns through 430 degrees
    far_open = muf.Reflect(analyser.reflect(np.exp(-2 * analyser.gamma * 9e-3)), 1, 9e-3)
    for reflects in ([short], [far_open], [short, far_open]):
        assert error(analyser.calibrate(analyser.lines(LENGTHS), reflects), analyser).max() < 1e-11


def test_two_reflects_halve_their_share_of_the_variance():
    analyser = Analyser(GRID[:3], ideal=True)
    reflects = [muf.Reflect(noisy(analyser.reflect(gamma), f"reflect {gamma}"), gamma) for gamma in (-1, 1)]
    u_single, u_both = (
        analyser.calibrate(analyser.lines(LENGTHS), used).correct(analyser.raw(analyser.device))["S11"].u()
        for used in (reflects[:1], reflects)
    )
    np.testing.assert_allclose(u_single / u_both, np.sqrt(2), rtol=1e-6)


def test_noise_in_gamma_is_that_of_a_straight_line_fit():
    analyser = Analyser(GRID, 4 - 0.3j, ideal=True)
    lines = [muf.Line(noisy(line.measured, f"line {line.length}"), line.length) for line in analyser.lines(LENGTHS)]
    gamma = analyser.calibrate(lines)["gamma"]
    # Each part of log(S12 S21) = -2 gamma l has the variance 2 (noise / |S21|)^2.
    variances = 2 * (1e-3 * np.exp(np.outer(analyser.gamma.real, LENGTHS))) ** 2
    centred = LENGTHS - np.mean(LENGTHS)
    expected = np.sqrt(variances @ centred**2) / (2 * centred @ centred)
    np.testing.assert_allclose([gamma.real.u(), gamma.imag.u()], [expected, expected], rtol=1e-5)


def test_gamma_scatters_by_its_uncertainty_through_unequal_error_boxes():
    analyser, generator = Analyser(np.linspace(10e9, 60e9, 5000), 4 - 0.3j), np.random.default_rng(1)
    lines = []
    for line in analyser.lines(LENGTHS):
        read = line.measured.s.nominal.values + generator.normal(0, 1e-4, (5000, 2, 2, 2)) @ [1, 1j]
        measured = noisy(muf.SParameters.from_arrays(analyser.freq_hz, read), f"line {line.length}", 1e-4)
        lines.append(muf.Line(measured, line.length))
    with muf.settings(samples=0):
        missed = analyser.calibrate(lines)["gamma"] - analyser.gamma
    for part in (missed.real, missed.imag):
        assert np.sqrt(np.mean((part.nominal / part.u()) ** 2)) == pytest.approx(1, abs=0.03)  # 3 standard errors


@pytest.mark.parametrize(
    ("plane", "shift", "inset"),
    [
        ("thru-centre", 0, (0.5e-3, 0.5e-3)),
        ("thru-ends", 0, (0, 0)),
        ("thru-ends", [0.2e-3, -0.4e-3], (0.2e-3, -0.4e-3)),
    ],
)
def test_reference_planes(plane, shift, inset):
    analyser = Analyser(GRID)
    reflect = muf.Reflect(analyser.reflect(-1), -1, offset=-0.5e-3)
    calibration = analyser.calibrate(analyser.lines(np.add(LENGTHS, 1e-3)), [reflect], plane=plane, shift=shift)
    left, right = (network(GRID, analyser.line(length)).inv for length in inset)
    assert error(calibration, analyser, (left ** network(GRID, analyser.device) ** right).s).max() < 1e-11


def test_an_uncertain_thru_moves_both_planes():
    analyser = Analyser(GRID[:4])
    length = muf.normal("thru", 1e-3, 1e-5)
    lines = analyser.lines(np.add(LENGTHS, 1e-3), [length, *np.add(LENGTHS[1:], 1e-3)])
    thru = analyser.calibrate(lines).correct(lines[0].measured)
    for name in ("S21", "S12"):  # the corrected thru is the excess over its stated length
        slope = muf.covariance(thru[name], length) / 1e-10
        np.testing.assert_allclose(slope.values @ [1, 1j], -analyser.gamma[:4], rtol=1e-6)


def test_a_thru_of_exact_length_corrects_to_one_in_every_sample():
    analyser = Analyser(GRID)
    with muf.settings(samples=50):
        stated = [1e-3, *(muf.normal(f"length {length}", length + 1e-3, 1e-5) for length in LENGTHS[1:])]
        lines = analyser.lines(np.add(LENGTHS, 1e-3), stated)
        lines = [muf.Line(noisy(line.measured, line.measured.source), line.length) for line in lines]
        thru = analyser.calibrate(lines, [muf.Reflect(noisy(analyser.reflect(-1), "short"))]).correct(lines[0].measured)
    np.testing.assert_allclose(thru["S21"].samples, 1, atol=1e-12)
    assert thru["S21"].u().max() < 1e-10 < 1e-4 < thru["S11"].u().min()


def test_first_order_agrees_with_monte_carlo_where_a_root_changes_sign():
    analyser = Analyser(GRID[::4], ideal=True)
    analyser.left = network(GRID[::4], [[0, 1j], [1, 0]])  # a^2 = -1, on the square root's cut
    with muf.settings(samples=3000):
        lines = [muf.Line(noisy(line.measured, line.measured.source), line.length) for line in analyser.lines(LENGTHS)]
        device = analyser.calibrate(lines).correct(analyser.raw(analyser.device)).s
    np.testing.assert_allclose(device.u("monte-carlo"), device.u(), rtol=0.06)


@pytest.mark.parametrize("place", [0, 1, 17, 38])
@pytest.mark.parametrize("fault", [np.nan, 0, 1j, "garbage"])
@pytest.mark.parametrize(("lengths", "standard"), [(LENGTHS, 0), (LENGTHS, 3), (LENGTHS, -1), ([0, 1.05e-3], 1)])
def test_one_corrupt_frequency_affects_no_other(place, fault, lengths, standard):
    analyser = Analyser(np.linspace(9e9, 60e9, 39))
    standards = [*analyser.lines(lengths), muf.Reflect(analyser.reflect(-np.exp(-2 * analyser.gamma * 0.4e-3)))]
    s = standards[standard].measured.s.nominal.values.copy()
    s[place] = analyser.device[place] if fault == "garbage" else s[place] * fault
    standards[standard] = replace(standards[standard], measured=muf.SParameters.from_arrays(analyser.freq_hz, s))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", muf.MufWarning)
        calibration = analyser.calibrate(standards[:-1], standards[-1:])
    assert np.delete(error(calibration, analyser), place).max() < 1e-11


def test_subsets_are_corrected_and_other_grids_refused():
    analyser = Analyser(GRID)
    calibration, raw = analyser.calibrate(analyser.lines(LENGTHS)), analyser.raw(analyser.device).s.nominal.values
    for chosen in ([7], [0, 5, 38]):
        corrected = calibration.correct(muf.SParameters.from_arrays(GRID[chosen], raw[chosen]))
        np.testing.assert_allclose(corrected.s.nominal, analyser.device[chosen], atol=1e-11)
    with pytest.raises(muf.InputError, match=r"39 points from 3.001 GHz to 60.001 GHz.*39 points from 3 GHz to 60 GHz"):
        calibration.correct(muf.SParameters.from_arrays(GRID + 1e6, raw))


@pytest.mark.parametrize("port", [1, 2])
def test_one_port_and_isolating_devices(port):
    analyser = Analyser(GRID)
    calibration, apart = analyser.calibrate(analyser.lines(LENGTHS)), analyser.device * np.eye(2)
    raw = analyser.raw(apart)
    np.testing.assert_allclose(calibration.correct(raw).s.nominal, apart, atol=1e-11)
    one_port = muf.SParameters.from_arrays(GRID, raw[f"S{port}{port}"])
    np.testing.assert_allclose(
        calibration.correct(one_port, port)["S11"].nominal, apart[:, port - 1, port - 1], atol=1e-11
    )


def test_doubtful_kits_are_named():
    analyser = Analyser(GRID)
    with pytest.raises(muf.InputError, match="all have one length"):
        analyser.calibrate(analyser.lines(LENGTHS, [1e-3] * 4))
    with pytest.raises(muf.InputError, match="do not differ in phase"):
        analyser.calibrate(analyser.lines([0, 0], [0, 1e-3]))
    with pytest.warns(muf.MufWarning, match="check the lengths"):
        analyser.calibrate(analyser.lines(LENGTHS, [0, 1.9e-3, 0.7e-3, 5.3e-3]))
    with pytest.warns(muf.MufWarning, match="sign of S11 and S22 is in doubt"):
        analyser.calibrate(analyser.lines(LENGTHS), [muf.Reflect(analyser.reflect(1j))])
    with pytest.warns(muf.MufWarning, match="reflects too little"):
        analyser.calibrate(analyser.lines(LENGTHS), [muf.Reflect(analyser.reflect(-0.05))])
