"""Slips that a calibration's own data reveal, on a bench that is written out here. Sound data must stay quiet."""

import re

import numpy as np
import pytest
import xarray as xr

import muf
from muf.engine import collecting
from muf.rf.reference import Reference

FREQ = np.linspace(2e9, 12e9, 41)
K = 2 * np.pi * FREQ / 299_792_458
FORWARD, REVERSE = 0.15 * np.exp(-0.11j * K), 0.12j * np.exp(-0.17j * K)


def two_port(reflection, transmission):
    r, t = (np.broadcast_to(value, FREQ.shape) + 0j for value in (reflection, transmission))
    return np.moveaxis(np.array([[r, t], [t, r]]), -1, 0)


def read(s, switched=True, noise=0.0, seed=0, declared=True):
    """What an analyser with mismatch, loss and switch terms reads."""
    inner = s @ np.linalg.inv(np.eye(2) - np.diag([0.2j, -0.15]) @ s)
    m = np.diag([0.03, 0.02j]) + np.diag([0.9, 0.8j]) @ inner @ np.diag([1, 0.7])
    (m11, m12), (m21, m22) = np.moveaxis(m, 0, -1)
    if switched:
        s21, s12 = m21 / (1 - m22 * FORWARD), m12 / (1 - m11 * REVERSE)
        m = np.moveaxis(np.array([[m11 + m12 * FORWARD * s21, s12], [s21, m22 + m21 * REVERSE * s12]]), -1, 0)
    m = m + noise * np.random.default_rng(seed).normal(size=(*m.shape, 2)) @ [1, 1j]
    if noise and declared:
        m = muf.normal(f"noise {seed}", xr.DataArray(m, {"freq_hz": FREQ}, ("freq_hz", "to_port", "from_port")), noise)
    return muf.SParameters.from_arrays(FREQ, m)


def switch(forward=FORWARD, reverse=REVERSE):
    return muf.SParameters.from_arrays(FREQ, forward), muf.SParameters.from_arrays(FREQ, reverse)


def warnings_of(function, *arguments, **options):
    with muf.settings(samples=0), collecting([]) as warnings:
        function(*arguments, **options)
    return "\n".join(warnings)


def reflections(**options):
    return [muf.Standard(read(two_port(g, 0), seed=seed, **options), g) for seed, g in enumerate((-1, 1, 0), 1)]


def trl(switch_terms, reflect=-1, offset=0.0, seed=0, **options):
    lengths = (0, 0.009, 0.031)
    lines = [
        muf.Line(read(two_port(0, np.exp(-1j * K * length)), seed=4 * seed + place, **options), length)
        for place, length in enumerate(lengths)
    ]
    reflects = [muf.Reflect(read(two_port(reflect, 0), seed=4 * seed + 3, **options), -1, offset)]
    return warnings_of(muf.multiline_trl, lines, reflects, ereff=1, switch_terms=switch_terms)


@pytest.mark.parametrize("thru", [two_port(0, np.exp(-0.004j * K)), two_port(0, 0.7), two_port(0, 1e-4)])
def test_solt_names_a_thru_that_is_not_as_defined(thru):
    assert "`imbalance`" in warnings_of(muf.solt, reflections(), muf.Standard(read(thru)))
    assert not warnings_of(muf.solt, reflections(), muf.Standard(read(thru), muf.SParameters.from_arrays(FREQ, thru)))


def test_declared_noise_trips_no_test():
    assert not warnings_of(muf.solt, reflections(noise=0.04), muf.Standard(read(two_port(0, 1), noise=0.04)))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("declared", [True, False])
def test_noise_is_not_taken_for_switch_terms(seed, declared):
    assert "reciprocal" not in trl(None, switched=False, noise=0.005, seed=seed, declared=declared)


def test_trl_names_what_is_wrong_with_its_switch_terms():
    assert not trl(switch())
    assert not trl(None, switched=False)
    assert "left out" in trl(None)
    assert "swapped" in trl(switch(REVERSE, FORWARD))
    assert "removed those already" in trl(switch(), switched=False)


def test_trl_names_a_reflect_with_gain():
    assert "corrects to a gain of 2.3 dB" in trl(switch(), reflect=-1.3)


@pytest.mark.parametrize("offset", [0.028, 0.036, -0.04])
def test_an_offset_that_flips_the_reflects_sign_is_named(offset):
    assert "opposite of its estimate" in trl(switch(), offset=offset)
    assert not trl(switch(), reflect=-np.exp(-2j * K * offset), offset=offset)


def test_an_offset_that_leaves_the_sign_right_is_quiet():
    assert not trl(switch(), reflect=-np.exp(-2j * K * 0.008))


def test_lrm_names_a_flipped_reflect():
    thru, match = muf.Standard(read(two_port(0, 1))), muf.Standard(read(two_port(0, 0)), 0)
    for offset, flipped in ((0.035, True), (0.005, False)):
        reflect = read(two_port(-np.exp(-2j * K * offset), 0))
        assert bool(warnings_of(muf.lrm, thru, reflect, match, switch_terms=switch())) == flipped


@pytest.mark.parametrize(("ereff", "is_guide"), [(0.75, True), (0.3, False)])
def test_only_a_wrong_turn_gets_the_warning_of_whole_turns(ereff, is_guide):
    freq_hz = np.linspace(75e9, 110e9, 41)
    k = 2 * np.pi * freq_hz / 299_792_458
    beta = np.sqrt(k**2 - (np.pi / 2.54e-3) ** 2) if is_guide else k
    lengths = (0, 0.9e-3, 4e-3) if is_guide else (0, 4e-3)

    def measured(s):
        return muf.SParameters.from_arrays(freq_hz, read(s, switched=False).s.nominal.values)

    lines = [muf.Line(measured(two_port(0, np.exp(-1j * beta * length))), length) for length in lengths]
    warnings = warnings_of(muf.multiline_trl, lines, [muf.Reflect(measured(two_port(-1, 0)))], ereff=ereff * 0.7)
    assert ("whole turns" in warnings) != is_guide


def test_an_unknown_thru_must_be_causal_passive_and_there():
    def solved(transmission, **options):
        thru = read(two_port(0, transmission))
        return warnings_of(muf.unknown_thru, reflections(), thru, switch_terms=switch(), **options)

    coarse = np.exp(-2j * np.pi * FREQ * 1.5e-9)  # 135 degrees a step
    assert "negative delay" in solved(coarse)
    assert not solved(coarse, delay=1.5e-9)
    assert not solved(np.exp(-2j * np.pi * FREQ * 0.3e-9))
    assert not solved(1)
    assert "gain" in solved(1.4)
    assert "leakage" in solved(1e-4)


def test_the_power_and_phase_steps_look_like_a_sensor_and_a_comb():
    calibration = muf.error_network(muf.SParameters.from_arrays([1e9], [[[0, 1], [1, 0.1]]]))
    sensor, comb = (muf.Waves.from_arrays([1e9], a=[[[a]]], b=[[[b]]]) for a, b in ((1, 0.05), (0, 0.01)))
    readings = xr.DataArray([0.0], {"freq_hz": [1e9]})
    reference = muf.Comb(muf.Quantity(readings), muf.Quantity(0j))
    for waves in (sensor, comb):
        power = warnings_of(muf.calibrate_power, calibration, waves, readings, reading_is="incident")
        assert ("swapped" in power) == (waves is comb)
        assert ("swapped" in warnings_of(muf.calibrate_phase, calibration, waves, reference)) == (waves is sensor)


def one_port_standards(dead=1, **options):
    return [
        muf.Standard(muf.SParameters.from_arrays(FREQ, (0.05 + 0.9 * g) * dead + 0 * FREQ, **options), g)
        for g in (-1, 1, 0)
    ]


def test_files_of_75_ohm_are_not_silently_called_50():
    standards = one_port_standards(reference=Reference().at(75))
    assert "set `impedance`" in warnings_of(muf.one_port, standards)
    assert not warnings_of(muf.one_port, standards, impedance=75)


def test_a_dead_point_is_named_and_has_no_uncertainty_of_zero():
    with collecting([]) as warnings:
        calibration = muf.one_port(one_port_standards(dead=FREQ != 3e9))
        device = calibration.correct(muf.SParameters.from_arrays(FREQ, 0.3 + 0 * FREQ))
    assert "no solution at 3 GHz" in warnings[-1]
    assert any("exactly zero at 3 GHz" in warning for warning in warnings)
    assert np.isnan(device["S11"].real.u().values).tolist() == (FREQ == 3e9).tolist()
    assert device.table().query("freq_hz == 3e9")["u_linear"].isna().all()


def test_a_device_that_corrects_to_no_number_is_named():
    raw = muf.SParameters.from_arrays(FREQ, np.where(FREQ == 3e9, np.nan, 0.3))
    assert "lost at 3 GHz" in warnings_of(muf.one_port(one_port_standards()).correct, raw)


@pytest.mark.parametrize(
    ("folder", "old", "new", "words"),
    [
        ("mtrl_wafer", r"switch_terms", "switch_terms", None),
        ("mtrl_fr4", r"switch_terms.*", "", "left out"),
        ("mtrl_fr4", r"Gamma_(\d)(\d)", r"Gamma_\2\1", "swapped"),
        ("mtrl_fr4", r"switch_terms.*", 'switch_terms = "removed"', None),
    ],
)
def test_switch_terms_of_measured_lines(data, tmp_path, folder, old, new, words):
    text = re.sub(old, new, (data / folder / "study.toml").read_text("utf-8").partition("[dut.")[0])
    (tmp_path / "study.toml").write_text(re.sub(r'"(\S+\.s\dp)"', rf'"{(data / folder).as_posix()}/\1"', text), "utf-8")
    warnings = [
        warning for warning in muf.run_study(tmp_path / "study.toml", samples=0).warnings if "reciprocal" in warning
    ]
    assert [words in warning for warning in warnings] == ([True] if words else [])
