"""Kit files, and their dimensions reaching the result."""

import numpy as np
import pytest
import skrf
import xarray as xr
from support.virtual import Analyser, network

import calkits
import muf

GRID = np.array([5e9, 18e9, 25e9, 50e9])
HEAD = 'serial = "test"\nband = ["1 GHz", "60 GHz"]\nsource = "invented"\n'


def kit_of(tmp_path, text, head=HEAD):
    (tmp_path / "kit.toml").write_text(head + text, "utf-8")
    return muf.read_kit(tmp_path / "kit.toml")


def coaxial(tmp_path, inner=("0.803 mm", "0.803 mm"), extra=""):
    lines = "".join(
        f'[standards.l{number}]\nmodel = "coaxial-line"\nlength = "{length} mm"\ninner_diameter = "{diameter}"\n'
        for number, (length, diameter) in enumerate(zip((13.004, 14.913), inner, strict=True))
    )
    return kit_of(tmp_path, f'[common]\nouter_diameter = "1.85 mm"\nconductivity = 3e7\n{extra}\n{lines}')


def coax_of_scikit_rf(inner, length, gaps=(0, 0)):
    medium = skrf.media.Coaxial(skrf.Frequency.from_f(GRID, unit="hz"), Dint=inner, Dout=1.85e-3, sigma=3e7, z0_port=50)
    left, right = (medium.inductor(2e-7 * gap * np.log(inner / 0.511e-3)) for gap in gaps)
    return (left ** medium.line(length, "m") ** right).s


def calibrate(analyser, kit, truths, **options):
    lines = [muf.Line(analyser.raw(s, name), kit[name]) for name, s in zip(kit.standards, truths, strict=False)]
    return analyser.calibrate([*analyser.lines([0]), *lines], ereff=None, **options)


def test_known_dimensions_are_corrected_for(tmp_path):
    """Lines of 47 and 52 ohm with pin gaps, made by scikit-rf, still give the device in 50 ohm."""
    kit = coaxial(tmp_path, ("0.84 mm", "0.78 mm"), 'pin_diameter = "0.511 mm"\npin_gap = "30 um"\ngap_share = 0.2')
    truths = [coax_of_scikit_rf(*line, (6e-6, 24e-6)) for line in ((0.84e-3, 13.004e-3), (0.78e-3, 14.913e-3))]
    analyser = Analyser(GRID)
    device = calibrate(analyser, kit, truths).correct(analyser.raw(analyser.device))
    assert device.reference.ohms == (50,)
    # scikit-rf has the exact skin effect, which differs from the thin-skin form by a part in a thousand of the loss.
    np.testing.assert_allclose(device.s.nominal, analyser.device, atol=2e-5)


@pytest.mark.parametrize("key", ["inner", "gap", "share"])
def test_an_uncertain_dimension_has_the_effect_of_a_wrong_one(tmp_path, key):
    gap, share = '"20 ± 1 um"' if key == "gap" else '"20 um"', '"0.5 ± 0.1"' if key == "share" else 0.5
    inner = ("0.803(1) mm" if key == "inner" else "0.803 mm", "0.803 mm")
    kit = coaxial(tmp_path, inner, f'pin_diameter = "0.511 mm"\npin_gap = {gap}\ngap_share = {share}')
    analyser = Analyser(GRID)

    def device(step):
        total, first = 20e-6 + 1e-6 * step * (key == "gap"), 0.5 + 0.1 * step * (key == "share")
        gaps = total * first, total * (1 - first)
        truths = [coax_of_scikit_rf(0.803e-3 + 1e-6 * step * (key == "inner"), 13.004e-3, gaps)]
        truths.append(coax_of_scikit_rf(0.803e-3, 14.913e-3, gaps))
        return calibrate(analyser, kit, truths).correct(analyser.raw(analyser.device)).s

    with muf.settings(samples=0):
        error = (device(1).nominal - device(-1).nominal).values / 2
        expected, u = np.abs(np.stack([error.real, error.imag], -1)), device(0).u()
    np.testing.assert_allclose(u, expected, atol=0.02 * expected.max())
    assert expected.max() > 1e-4


def test_eccentricity_shows_only_in_monte_carlo(tmp_path):
    analyser = Analyser(GRID, ideal=True)
    with muf.settings(samples=4000):
        kit = coaxial(tmp_path, extra='eccentricity = "0 ± 20 um"')
        truths = [coax_of_scikit_rf(0.803e-3, length) for length in (13.004e-3, 14.913e-3)]
        match = calibrate(analyser, kit, truths).correct(analyser.raw(np.zeros((2, 2))))["S11"].real
    shape = np.log(1.85 / 0.803)
    bias = -2 * 0.02**2 / (1.85 * 0.803 * np.sinh(shape)) / shape / 2  # of the reflection, to second order
    assert match.u().max() < 1e-10
    np.testing.assert_allclose(match.mc_mean() - match.nominal, bias, rtol=0.07)


@pytest.mark.parametrize("how", ["kit", "capacitance", "line_impedance"])
def test_planar_lines_of_complex_impedance_with_a_sensor_in_fifty_ohm(tmp_path, how):
    analyser, lengths = Analyser(GRID, 6 - 0.8j), [0.5e-3, 1.1e-3, 2.9e-3, 6e-3]
    z0 = analyser.gamma / (2j * np.pi * GRID * 200e-12)
    medium = skrf.media.DefinedGammaZ0(skrf.Frequency.from_f(GRID, unit="hz"), gamma=analyser.gamma, z0=z0, z0_port=50)
    text = "".join(f'[standards.l{n}]\nmodel = "planar-line"\nlength = {length}\n' for n, length in enumerate(lengths))
    kit = kit_of(tmp_path, '[common]\ncapacitance = "200 pF/m"\n' + text)
    stated = list(kit.standards.values()) if how == "kit" else lengths
    lines = [muf.Line(analyser.raw(medium.line(true, "m").s), said) for true, said in zip(lengths, stated, strict=True)]
    options = {"kit": {}, "capacitance": {how: 200e-12}, "line_impedance": {how: xr.DataArray(z0, {"freq_hz": GRID})}}
    calibration = analyser.calibrate(lines, ereff=6, **options[how])
    np.testing.assert_allclose(calibration["line_impedance"].nominal, z0, rtol=1e-9)
    half = medium.line(0.25e-3, "m")
    raw = analyser.raw((half ** network(GRID, analyser.device) ** half).s)
    np.testing.assert_allclose(calibration.correct(raw).s.nominal, analyser.device, atol=1e-9)

    ones, readings = np.ones((4, 1, 1)), xr.DataArray(np.full(4, 30.0), {"freq_hz": GRID})
    sensor = analyser.read_waves(ones, 0.2 * ones, np.arange(4)[:, None])
    waves = muf.calibrate_power(calibration, sensor, readings, reading_is="incident").correct(sensor)
    (s11, s12), (s21, s22) = half.s.transpose(1, 2, 0)
    np.testing.assert_allclose(abs(waves["A11"].nominal), abs(s21 + s22 * (0.2 - s11) / s12), rtol=1e-9)


def test_the_shipped_waveguide_kit():
    grid, kit = np.linspace(75e9, 110e9, 5), muf.read_kit("wr10")
    analyser = Analyser(grid)
    guide = skrf.media.RectangularWaveguide(
        skrf.Frequency.from_f(grid, unit="hz"), a=2.54e-3, ep_r=1.00065, rho=1 / 3e7
    )
    shim = np.exp(-guide.gamma * 1.08e-3)
    reflections = {"short": -1, "offset_short": -(shim**2), "load": 0}
    raw = analyser.raw(analyser.device * np.eye(2))
    one_port = muf.one_port([muf.Standard(analyser.reflect(gamma), kit[name]) for name, gamma in reflections.items()])
    trl = calibrate(analyser, kit, [shim[:, None, None] * (1 - np.eye(2))])
    for calibration in (one_port, trl):
        device = calibration.correct(raw, 1)
        np.testing.assert_allclose(device["S11"].nominal, analyser.device[:, 0, 0], atol=1e-3)
        assert "waveguide" in device.reference.impedance
    # A step in height reflects db/(2 b).
    step = trl.correct(analyser.raw(np.zeros((2, 2))))["S11"].real.budget()["shim height"]
    np.testing.assert_allclose(step, 5e-6 / np.sqrt(3) / (2 * 1.27e-3), rtol=0.01)


def test_the_meter_has_every_term(tmp_path):
    meter = muf.read_kit("coax-1.85mm").meter
    watts = meter.watts(muf.Quantity(xr.DataArray([-3.0, -23.0], {"freq_hz": [25e9, 50e9]})))
    reading, full_scale = 1e-3 * 10 ** (np.array([-3, -23]) / 10), np.array([1e-3, 1e-5])
    expected = {"mismatch": 0.002 * reading, "reference": 0.006 * reading, "instrumentation": 0.005 * full_scale}
    expected |= {"zero_set": 0.005 * 1e-5, "carry_over": 0.002 * full_scale, "factor": 0.024 * reading}
    assert len(watts.budget()) == 6
    for name, u in expected.items():
        np.testing.assert_allclose(watts.budget()[f"meter {name}"], u, rtol=1e-6)
    with pytest.raises(muf.InputError, match="above the meter's highest range"):
        meter.watts(muf.Quantity(xr.DataArray([21.0], {"freq_hz": [25e9]})))
    table = '[meter]\nlinearity = "0 ± 0.001"\n'
    table += 'freq = ["25 GHz", "50 GHz"]\nfactors = ["1.02(1)", "1.05(2)"]\ncorrelation = 0.5'
    watts = kit_of(tmp_path, table).meter.watts(muf.Quantity(xr.DataArray([0.0, -20], {"freq_hz": [25e9, 50e9]})))
    np.testing.assert_allclose(watts.nominal, [1.02e-3, 1.05e-5])
    np.testing.assert_allclose(watts.budget()["meter linearity"], [0, 2e-3 * 1.05e-5], atol=1e-15)
    assert muf.covariance(watts[0], watts[1]).item() == pytest.approx(0.5 * 0.01e-3 * 0.02e-5)


def test_a_comb_error_that_is_a_time_shift_leaves_the_harmonic_phase_certain(tmp_path):
    text = '[comb]\nfreq = ["25 GHz", "50 GHz"]\nphase_deg = ["181.5(4)", "170.8(8)"]\ngamma = [0, "0.1j ± 0.01"]\n'
    for correlation, expected in (("[[1, 1], [1, 1]]", 0), ("0", 0.8 * np.sqrt(2))):
        phase = kit_of(tmp_path, f"{text}correlation = {correlation}").comb.phase_deg
        assert (phase[1] - 2 * phase[0]).u().item() == pytest.approx(expected, abs=1e-7)


def test_data_standards_and_identity(tmp_path):
    (tmp_path / "load.csv").write_text(
        "freq_hz,gamma_re,gamma_im,var_re,cov,var_im\n5e9,0.01,0,4e-6,1e-6,1e-6\n18e9,0.02,0,9e-6,0,1e-6\n"
    )
    text = '[standards.load]\nmodel = "data"\nfile = "load.csv"\n'
    text += '[standards.open]\nmodel = "offset-open"\nc0 = "49(1) fF"\nc1 = "-310e-27 F/Hz"'
    first, again = (kit_of(tmp_path, text) for _ in range(2))
    np.testing.assert_allclose(
        muf.covariance(first["load"].network(5e9)["S11"])[0], [[4e-6, 1e-6], [1e-6, 1e-6]], atol=1e-15
    )
    other = kit_of(tmp_path, text, HEAD.replace("test", "another"))
    opens = [kit["open"].network(GRID)["S11"].imag for kit in (first, again, other)]
    assert (opens[0] - opens[1]).u().max() == 0
    np.testing.assert_allclose((opens[0] - opens[2]).u(), np.sqrt(2) * opens[0].u())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[standards.a]\nmodel = "coaxal-line"', "did you mean 'coaxial-line'"),
        (
            '[standards.a]\nmodel = "coaxial-line"\nlenght = 1',
            "unknown key 'standards.a.lenght'; did you mean 'length'",
        ),
        ('[standards.a]\nmodel = "coaxial-line"\nlength = 1', "'standards.a.inner_diameter' is missing"),
        ('[standards.a]\nmodel = "coaxial-line"\nlength = 1\ninner_diameter = 2\nouter_diameter = 1', "does not fit"),
        ('[standards.a]\nmodel = "offset-open"\nc0 = "3 mm"', "standards.a.c0: found the unit 'mm'"),
        ('[standards.a]\nmodel = "waveguide-line"\nlength = 1', r"with a \[waveguide\] table"),
        ("[comb]\nfreq = [1, 2]\nphase_deg = [0]\ngamma = 0", "a list of 2 values"),
        (
            '[comb]\nfreq = [1, 2]\nphase_deg = ["0(1)", "0(1)"]\ngamma = 0\ncorrelation = 2',
            "not positive semi-definite",
        ),
        ("standards = 3", "standards is 3; expected a table"),
        ("common.z0 = 49", "common.z0: no standard of the kit takes"),
        ('[standards.a]\nmodel = "offset-load"\nresistance = -50', "resistance is -50; expected zero or more"),
    ],
)
def test_a_faulty_kit_file_is_named(tmp_path, text, message):
    with pytest.raises(muf.InputError, match=f"kit.toml: .*{message}"):
        kit_of(tmp_path, text)


def test_sources_and_bands_are_required(tmp_path):
    with pytest.raises(muf.InputError, match="band has no `source`"):
        kit_of(tmp_path, "", 'serial = "a"\nband = [1, 2]\n')
    with pytest.raises(
        muf.InputError, match=r"'shim' of the kit .* is used at 5 GHz to 50 GHz, outside the kit's band"
    ):
        muf.read_kit("wr10")["shim"].network(GRID)
    assert [muf.read_kit(name).serial for name in calkits.shipped()] == ["published 1.85 mm kit", "nominal WR-10 kit"]


def test_unequal_lines_of_a_kit_with_the_longer_as_the_thru(tmp_path):
    kit, analyser = coaxial(tmp_path, ("0.840(1) mm", "0.78 mm")), Analyser(GRID[1:])

    def device(inner):
        true = coaxial(tmp_path, (f"{inner} mm", "0.78 mm"))
        lines = [
            muf.Line(analyser.raw(true[name].network(GRID[1:]).s.nominal.values), kit[name]) for name in ("l1", "l0")
        ]
        reflects = [muf.Reflect(analyser.reflect(-1), -1, -7.46e-3)]
        return analyser.calibrate(lines, reflects, None, plane="thru-ends").correct(analyser.raw(analyser.device)).s

    corrected = device(0.84)
    np.testing.assert_allclose(corrected.nominal, analyser.device, atol=1e-9)
    expected = 10 * abs(device(0.8401).nominal - corrected.nominal)
    np.testing.assert_allclose(np.linalg.norm(corrected.u(), axis=-1), expected, rtol=0.01)


def test_data_standards_have_their_kits_impedance_and_serial(tmp_path):
    (tmp_path / "load.csv").write_text("freq_hz,gamma_re,gamma_im,var_re,cov,var_im\n5e9,0,0,0,0,0\n")
    text = 'impedance = 75\n[standards.load]\nmodel = "data"\nfile = "load.csv"\nu = 0.003\n'
    load, other_load = (kit_of(tmp_path, text, HEAD.replace("test", serial))["load"].network(5e9) for serial in "ab")
    assert load.reference.ohms == (75,)
    np.testing.assert_allclose((load.s - other_load.s).u(), 0.003 * np.sqrt(2))
