import numpy as np
import pytest
import xarray as xr
from support.virtual import Analyser

import muf

GRID = np.array([10e9, 15e9, 20e9, 30e9])
USED = np.array([0, 2, 3])  # the harmonics of 10 GHz
LENGTHS = np.array([2e-3, 2.7e-3, 3.9e-3, 7.3e-3])


def along(values):
    return xr.DataArray(np.broadcast_to(values, 3), {"freq_hz": GRID[USED]}, "freq_hz")


def calibrated(analyser, reading_is="incident", factor=1.0, lengths=LENGTHS, phase=True, **options):
    reflect = muf.Reflect(analyser.reflect(-1), -1, offset=-1e-3)
    calibration = analyser.calibrate(analyser.lines(LENGTHS, lengths), [reflect], **options)
    incident, sensor = np.array([0.03, 0.02j, -0.01])[:, None, None], 0.3j
    power = np.abs(incident.ravel()) ** 2 * (1 - abs(sensor) ** 2 * (reading_is == "absorbed"))
    step = analyser.read_waves(incident, sensor * incident, USED[:, None])
    calibration = muf.calibrate_power(
        calibration, step, along(10 * np.log10(power) + 30), reading_is=reading_is, factor=factor
    )
    if not phase:
        return calibration
    phases, gamma = np.array([180.0, -35, 100]), 0.25 - 0.1j
    match = analyser.left.s[USED, 1, 1]  # the source is off, so the comb sees the analyser's match
    b = (1e-4 * np.exp(1j * np.deg2rad(phases)) / (1 - match * gamma))[:, None, None]
    step = analyser.read_waves(match[:, None, None] * b, b, USED[:, None])
    return muf.calibrate_phase(calibration, step, muf.Comb(muf.normal("comb", along(phases), 0.5), along(gamma)))


def device_waves(analyser):
    generator = np.random.default_rng(1)
    a, b = 0.01 * generator.normal(size=(2, 5, 3, 2, 2)) @ [1, 1j]
    return a, b, analyser.read_waves(a, b, np.tile(USED, (5, 1)))


@pytest.mark.parametrize("reading_is", ["incident", "absorbed"])
@pytest.mark.parametrize(
    ("options", "inset"),
    [({"plane": "thru-ends"}, [0, 0]), ({}, [1e-3, 1e-3]), ({"shift": [0.5e-3, -3e-3]}, [1.5e-3, -2e-3])],
)
def test_waves_with_a_lossy_thru_of_nonzero_length(reading_is, options, inset):
    analyser = Analyser(GRID, 4 - 0.3j)
    a, b, raw = device_waves(analyser)
    waves = calibrated(analyser, reading_is, **options).correct(raw)
    travel = np.exp(-np.outer(analyser.gamma[USED], inset))
    np.testing.assert_allclose(waves.a.nominal, a * travel, atol=1e-13)
    np.testing.assert_allclose(waves.b.nominal, b / travel, atol=1e-13)


def test_the_meter_and_the_comb_reach_every_wave():
    analyser = Analyser(GRID)
    waves = calibrated(analyser, factor=muf.normal("meter", 1, 0.024)).correct(device_waves(analyser)[2])
    for wave in (waves.a, waves.b):
        np.testing.assert_allclose((20 * np.log10(abs(wave))).u(), 10 / np.log(10) * 0.024, rtol=1e-6)
        np.testing.assert_allclose(np.angle(wave, deg=True).u(), 0.5, rtol=1e-6)
    assert (waves["B21"] / waves["A11"]).u().max() < 1e-9
    assert abs(muf.correlation(np.angle(waves["B21"]), np.angle(waves["B22"]))).max() < 1e-6
    np.testing.assert_allclose(muf.correlation(abs(waves["B21"]), abs(waves["B22"])), 1)


def test_an_uncertain_thru_leaves_the_incident_wave_at_the_connector_consistent():
    """The sensor's own wave, corrected to the thru's ends, is what the meter read, whatever the thru's length."""
    analyser = Analyser(GRID, 4 - 0.3j)
    lengths = [muf.normal("thru", LENGTHS[0], 2e-5), *LENGTHS[1:]]
    calibration = calibrated(analyser, lengths=lengths, phase=False, plane="thru-ends")
    incident = np.array([0.03, 0.02j, -0.01])[:, None, None]
    waves = calibration.correct(analyser.read_waves(incident, 0.3j * incident, USED[:, None]))
    assert abs(waves["A11"]).u().max() < 1e-12 < 1e-6 < waves["B11"].u().max()


def test_missing_steps_are_named():
    analyser = Analyser(GRID)
    raw = device_waves(analyser)[2]
    with pytest.raises(muf.InputError, match="only a power calibration"):
        analyser.calibrate(analyser.lines(LENGTHS), [muf.Reflect(analyser.reflect(-1), -1, -1e-3)]).correct(raw)
    with pytest.warns(muf.MufWarning, match="no phase calibration"):
        calibrated(analyser, phase=False).correct(raw)
    with pytest.raises(muf.InputError, match=r"15 GHz.*not in the power calibration"):
        calibrated(analyser).correct(analyser.read_waves(np.ones((1, 1, 2)), np.ones((1, 1, 2)), np.array([[1]])))
