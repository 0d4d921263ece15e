"""Two stages that were measured with one calibration, and with one each."""

import numpy as np
import pytest
import xarray as xr
from support.figures import measured
from support.virtual import Analyser

import muf
from muf.bench.transistor import Transistor, rings

METER, DRIVE_DBM, PAD_DB = 0.024, 2.0, 27.0
DEVICE = Transistor(input_match=0j, knee_v=4.0)


def calibrated(seed):
    """Another analyser and power meter for each seed. Gives the function that measures a model with them."""
    analyser, first = Analyser([1e9, 1.1e9], seed=seed), np.zeros((1, 1), int)
    calibration = analyser.calibrate(analyser.lines([0, 0.02, 0.05]))
    incident, reading = np.full((1, 1, 1), 1e-3**0.5 + 0j), xr.DataArray([0.0], {"freq_hz": [1e9]}, "freq_hz")
    calibration = muf.calibrate_power(
        calibration,
        analyser.read_waves(incident, 0 * incident, first),
        reading,
        reading_is="incident",
        factor=muf.normal(f"meter {seed}", 1, METER, origin="power calibration"),
    )

    def model():
        levels, a, b, _ = DEVICE.load_pull(np.arange(-1, 5, 0.5), rings(0, 0.01, 1, phases=4))
        raw = analyser.read_waves(a, b, first.repeat(len(levels), 0))
        return muf.fit_x_parameters(calibration.correct(raw))

    return model


def true_stage(drive_dbm):
    """The output in dBm into a match, and its slope in dB/dB."""
    b = DEVICE.load_pull(drive_dbm + np.array([-0.01, 0, 0.01]), np.zeros(1))[2][:, 0, 1]
    below, output, above = 20 * np.log10(abs(b)) + 30
    return output, (above - below) / 0.02


def test_one_calibration_adds_the_stages_errors_and_two_add_their_squares():
    """A meter's error e moves a stage's curve along both axes, so its output by (1 - slope) e."""
    with muf.settings(samples=0):
        lab, other_lab = calibrated(1), calibrated(2)
        first, second, foreign = lab(), lab(), other_lab()

        def gain(last):
            pad = muf.Part("attenuator", "a", "b", db=PAD_DB)
            parts = {"1": muf.Part(first, "in", "a"), "pad": pad, "2": muf.Part(last, "b", "out")}
            return muf.simulate(parts, DRIVE_DBM, impedance=50, details=False)["gain_db"]

        u_db = [gain(last).budget("origin")["power calibration"].item() for last in (second, foreign)]
    between, slope_1 = true_stage(DRIVE_DBM)
    slope_2 = true_stage(between - PAD_DB)[1]
    shares = 10 / np.log(10) * METER * np.array([slope_2 * (1 - slope_1), 1 - slope_2])
    expected = shares.sum(), np.hypot(*shares)
    print(f"\none calibration: {u_db[0]:.5f} dB, two: {u_db[1]:.5f}; in theory {expected[0]:.5f}, {expected[1]:.5f}")
    measured("one and two calibrations against theory, relative", abs(np.divide(u_db, expected) - 1).max(), 0.005)
    assert u_db[0] / u_db[1] == pytest.approx(expected[0] / expected[1], rel=0.002)
    assert u_db[0] > 1.2 * u_db[1]
