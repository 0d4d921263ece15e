"""Benches and standards on which a wrong solution, or a wrong uncertainty, would look right."""

from dataclasses import replace

import numpy as np
import pytest
import skrf
import xarray as xr
from support.virtual import Analyser, network

import muf

GRID = np.linspace(10e9, 40e9, 16)
ANALYSER = Analyser(GRID)
LOSSY = Analyser(GRID, reflection=0.6, transmission=0.15)  # its directivity is the larger fixed point
FLUSH = 1 - np.eye(2)
LOADS = [0.1, -0.9, 0.8j]


def of(s, **fields):
    return muf.SParameters.from_arrays(GRID, network(GRID, s).s, **fields)


def standards(analyser=ANALYSER, seen=lambda raw: raw):
    return [muf.Standard(seen(analyser.reflect(gamma)), gamma) for gamma in (1, 0, -1)]


def error(calibration, analyser=ANALYSER):
    return np.abs(calibration.correct(analyser.raw(analyser.device)).s.nominal.values - analyser.device).max()


@pytest.mark.parametrize("ereff", [1.2, 4, 12])
@pytest.mark.filterwarnings("ignore:ill-conditioned")
def test_trl_keeps_the_source_match_below_one(ereff):
    analyser = Analyser(GRID, 4, reflection=0.6, transmission=0.15)
    assert error(analyser.calibrate(analyser.lines([0, 1.7e-3]), ereff=ereff), analyser) < 1e-8


@pytest.mark.parametrize("ereff", [8, 12])
def test_a_wrong_turn_of_gamma_is_named(ereff):
    analyser = Analyser(np.linspace(40e9, 70e9, 61))
    with pytest.warns(muf.MufWarning) as caught:
        calibration = analyser.calibrate(analyser.lines([0, 6e-3]), ereff=ereff)
    assert np.abs(calibration.gamma.nominal.values / analyser.gamma - 1).max() > 0.1
    assert any("gamma may be wrong by whole turns" in str(warning.message) for warning in caught)


def test_millimetres_given_as_metres_are_named():
    analyser = Analyser(np.linspace(40e9, 70e9, 61))
    lines = [muf.Line(line.measured, 1e3 * line.length) for line in analyser.lines([0, 6e-3])]
    with pytest.warns(muf.MufWarning) as caught:
        analyser.calibrate(lines)
    assert any("differ by 6 m" in str(warning.message) and "unit" in str(warning.message) for warning in caught)


def test_lines_that_are_not_the_kits_are_named():
    analyser = Analyser(np.linspace(75e9, 110e9, 4), 1, cutoff_hz=59.01e9)
    lines = analyser.lines([0, 0.877e-3], [0, muf.read_kit("wr10")["shim"]])
    with pytest.warns(muf.MufWarning, match="up to 23 degrees .* are these the kit's lines"):
        analyser.calibrate(lines, ereff=None)


@pytest.mark.parametrize(
    ("thru", "match"),
    [
        (0.35 * ANALYSER.line(0.01), 0.05),  # the other root passes through infinity
        (0.6 * ANALYSER.line(0.004) + np.diag([0.2j, -0.1]), 0.15j),
        (np.array([[0.1, 0.8], [0.8, 0.25]]), 0.25),
    ],
)
def test_lrm_with_a_poor_match_and_a_lossy_mismatched_line(thru, match):
    standard, load = muf.Standard(ANALYSER.raw(thru), of(thru)), muf.Standard(ANALYSER.reflect(match), match)
    assert error(muf.lrm(standard, ANALYSER.reflect(0.97), load, estimate=1, switch_terms=of(ANALYSER.switch))) < 1e-9


def one_way(analyser, s, loads, names=None):
    places, gamma = np.tile(np.arange(len(GRID)), len(loads)), np.repeat(loads, len(GRID))
    s = network(GRID, s).s[places]
    a = np.stack([1 + 0 * gamma, gamma * s[:, 1, 0] / (1 - s[:, 1, 1] * gamma)], axis=-1)[:, None]
    read = analyser.read_waves(a, np.einsum("sij,shj->shi", s, a), places[:, None])
    labels = {"load": np.repeat(names or range(len(loads)), len(GRID))}
    return muf.Waves.from_arrays(read.freq_hz, read.a, read.b, labels=labels)


def rtl(analyser, loads=LOADS, names=None):
    line = one_way(analyser, analyser.line(1.2e-3), loads, names)
    return muf.rtl(one_way(analyser, FLUSH, loads), line, muf.Standard(one_way(analyser, -np.eye(2), [0]), -1))


def test_rtl_behind_a_large_loss_and_directivity():
    waves = rtl(LOSSY).correct(one_way(LOSSY, LOSSY.device, [0.5, -0.6j]), relative=True)
    np.testing.assert_allclose(muf.s_from_loads(waves).s.nominal, LOSSY.device, atol=1e-9)
    with pytest.raises(muf.InputError, match="`max_drive_dbm` needs a power calibration"):
        muf.s_from_loads(waves, max_drive_dbm=100)


def test_rtl_judges_the_terminations_themselves():
    with pytest.warns(muf.MufWarning, match="terminations nearly coincide"):
        rtl(Analyser(GRID, ideal=True), [0.01, -0.01, 0.01j])
    with pytest.warns(muf.MufWarning, match="check the label 'load'"):
        rtl(ANALYSER, names=[1, 0, 2])


def test_rtl_names_a_line_that_was_read_with_other_settings():
    line = one_way(ANALYSER, ANALYSER.line(1.2e-3), LOADS)
    a, b = (wave.nominal.values * [1, 0.7] for wave in (line.a, line.b))
    padded = muf.Waves.from_arrays(line.freq_hz, a, b, labels={"load": np.repeat(range(3), len(GRID))})
    with pytest.warns(muf.MufWarning, match="not reciprocal"):
        muf.rtl(one_way(ANALYSER, FLUSH, LOADS), padded, muf.Standard(one_way(ANALYSER, -np.eye(2), [0]), -1))


def test_each_port_has_its_own_standards():
    pairs = [(1, 0.9j), (0, 0.05), (-1, -0.8j)]
    reflections = [muf.Standard(ANALYSER.raw(np.diag(pair)), pair) for pair in pairs]
    assert error(muf.solt(reflections, muf.Standard(ANALYSER.raw(FLUSH)))) < 1e-10
    assert error(muf.unknown_thru(reflections, ANALYSER.raw(FLUSH), switch_terms=of(ANALYSER.switch))) < 1e-10


def test_later_solt_tiers_keep_their_twelve_terms(tmp_path):
    """An error in a thru's definition goes into the load match, and so into the terms beyond the boxes."""
    device = stepwise = ANALYSER.raw(ANALYSER.device)
    both = None
    for tier in range(3):
        seen = both.correct if both else lambda raw: raw
        definition = muf.normal(
            f"thru {tier}", network(GRID, (1 - 0.05 * tier) * FLUSH + 0.02 * tier).s + 0j, 0.01, common=True
        )
        thru = muf.Standard(seen(ANALYSER.raw(FLUSH)), muf.SParameters.from_arrays(GRID, definition))
        tier = muf.solt(standards(seen=seen), thru)
        both, stepwise = both.then(tier) if both else tier, tier.correct(stepwise)
    muf.save(both, tmp_path / "tiers.nc")
    difference = muf.load(tmp_path / "tiers.nc").correct(device).s - stepwise.s
    assert abs(difference.nominal).max() < 1e-12
    assert difference.u().max() < 1e-8


def absolute(calibration, phase=True):
    places, ones = np.arange(len(GRID))[:, None], np.ones((len(GRID), 1, 1))
    zero = xr.DataArray(np.zeros(len(GRID)), {"freq_hz": GRID})
    sensor, comb = ANALYSER.read_waves(ones, 0 * ones, places), ANALYSER.read_waves(0 * ones, ones, places)
    calibration = muf.calibrate_power(calibration, sensor, zero + 30, reading_is="incident")
    return muf.calibrate_phase(calibration, comb, muf.Comb(zero, 0j)) if phase else calibration


def tiers(probe):
    first = muf.one_port(standards())
    behind = [
        (gamma, (network(GRID, probe) ** network(GRID, gamma * np.eye(2)).s11).s[:, 0, 0]) for gamma in (1, 0, -1)
    ]
    return first, muf.one_port(
        [muf.Standard(first.correct(ANALYSER.reflect(seen), 1), gamma) for gamma, seen in behind]
    )


def test_a_doubtful_sign_between_tiers_is_named_in_either_order():
    first, second = tiers(1j * ANALYSER.line(1e-3))
    for join in (lambda: absolute(first).then(second), lambda: absolute(first.then(second))):
        with pytest.warns(muf.MufWarning, match="between the tiers at port 1 is in doubt"):
            join()
    with pytest.raises(muf.InputError, match="second tier has a power calibration"):
        first.then(absolute(second))


def test_an_error_box_states_the_impedance_of_each_side():
    probe = 0.9 * ANALYSER.line(1e-3) + np.diag([0.1j, 0.2])
    box = tiers(probe)[1].renormalise(30 + 20j).error_box()
    assert box.reference.ohms == (50, 30 - 20j)
    np.testing.assert_allclose(
        box.s.nominal, skrf.network.renormalize_s(probe, 50, [50, 30 - 20j], "power"), atol=1e-10
    )


def test_waveforms_refuse_harmonics_with_no_phase_calibration():
    raw = ANALYSER.read_waves(np.ones((1, 2, 1)), np.ones((1, 2, 1)), np.array([[0, 5]]))
    with pytest.warns(muf.MufWarning, match="no phase calibration"):
        waves = absolute(muf.one_port(standards()), phase=False).correct(raw)
    with pytest.raises(muf.InputError, match="phases of its harmonics"):
        muf.waveforms(waves)


@pytest.mark.parametrize("move", ["centre", "fixture", "impedance"])
def test_a_connection_stays_at_the_connector_wherever_the_planes_go(move):
    analyser = Analyser(GRID, 4 - 0.8j)
    lines, reflects = analyser.lines([4e-3, 5e-3, 6.5e-3]), [muf.Reflect(analyser.reflect(-1), -1, -2e-3)]
    at_ends, moved = (
        analyser.calibrate(lines, reflects, plane=plane, line_impedance=50) for plane in ("thru-ends", "thru-centre")
    )
    moved = {"centre": moved, "fixture": moved.deembed(of(0.3 * FLUSH)), "impedance": moved.renormalise(5 + 9j)}[move]
    bench, raw = muf.Bench(muf.Joint(1e-3)), analyser.raw(np.zeros((2, 2)))
    np.testing.assert_allclose(at_ends.correct(bench.apply(raw, moved))["S22"].u(), 1e-3, rtol=1e-6)


def test_tiers_share_the_analysers_nonlinearity_and_connect_at_the_last():
    first, second = tiers(0.5 * FLUSH)
    bench, raw = muf.Bench(receivers=muf.Receivers(compression_db=0.1)), ANALYSER.reflect(0.1)
    assert (bench.apply(raw, first).s - bench.apply(raw, first.then(second)).s).u().max() < 1e-12
    raw = muf.Bench(muf.Joint(1e-3)).apply(ANALYSER.reflect(0), first.then(second))
    np.testing.assert_allclose(first.then(second).correct(raw, 1)["S11"].u(), 1e-3, rtol=1e-6)


def test_a_measured_joint_faces_its_own_port_through_a_lossy_thru():
    calibration, steps = muf.solt(standards(), muf.Standard(ANALYSER.raw(FLUSH))), np.array([-1e-4, 0, 1e-4])
    joints = [network(GRID, FLUSH + np.diag([step, 3 * step])) for step in steps]
    raws = [ANALYSER.raw((network(GRID, 0.5 * FLUSH) ** joint).s).s.nominal for joint in joints]
    joint = muf.Joint(measured=muf.SParameters(muf.from_repeats("thru", raws, origin="repeatability")), ports=[2])
    for gamma, expected in ((0, 3e-4), (1j, 2e-4)):  # the outer reflection, plus the inner one times gamma squared
        s22 = calibration.correct(muf.Bench(joint).apply(ANALYSER.reflect(gamma), calibration))["S22"]
        np.testing.assert_allclose(s22.real.u(), expected, rtol=1e-3)


def test_a_second_tier_takes_no_switch_terms():
    first = muf.solt(standards(), muf.Standard(ANALYSER.raw(FLUSH)))
    lines = [replace(line, measured=first.correct(line.measured)) for line in ANALYSER.lines([0, 1.2e-3])]
    with pytest.raises(muf.InputError, match="second tier has switch terms"):
        first.then(ANALYSER.calibrate(lines, [muf.Reflect(first.correct(ANALYSER.reflect(-1)))]))


def test_switch_terms_in_nists_places_or_in_others():
    usual = network(GRID, ANALYSER.switch).s
    moved, thru = np.zeros_like(usual), ANALYSER.raw(FLUSH)
    moved[:, 0, 0], moved[:, 1, 0] = usual[:, 0, 1], usual[:, 1, 0]
    with pytest.warns(muf.MufWarning, match="as NIST saves them"):
        assert error(muf.unknown_thru(standards(), thru, switch_terms=of(moved))) < 1e-10
    with pytest.raises(muf.InputError, match="its S12 is zero"):
        muf.unknown_thru(standards(), thru, switch_terms=of(usual[:, :, ::-1]))


@pytest.mark.parametrize(("source", "named"), [({}, "the thru's definition"), ({"source": "t"}, "the definition of t")])
def test_a_standard_with_gain_is_named(source, named):
    raw = muf.SParameters.from_arrays(GRID, ANALYSER.raw(1.1 * FLUSH).s, **source)
    with pytest.warns(muf.MufWarning, match=f"^{named} has a gain of up to 0.828 dB"):
        muf.solt(standards(), muf.Standard(raw, of(1.1 * FLUSH)))
