"""A sweep of narrow bands far apart, as at fundamentals and their harmonics, keeps its signs across the gaps."""

import numpy as np
import pytest
from support.virtual import Analyser

import muf
from muf.calibration.signs import follow_sign

BANDS = np.outer([1, 2, 3], 10e9 + 5e6 * np.arange(20)).ravel()


@pytest.mark.parametrize(("delay", "noise"), [(0, 0.005), (5e-12, 0.005), (400e-12, 1e-4)])
def test_noise_within_a_band_does_not_flip_the_next(delay, noise):
    for seed in range(200):
        draw = np.random.default_rng(seed)
        true = np.exp(-2j * np.pi * (BANDS - BANDS[0]) * delay + 1j * draw.normal(0, noise, len(BANDS)))
        signs = draw.choice([-1, 1], len(BANDS))
        np.testing.assert_array_equal(follow_sign(BANDS, true * signs, np.ones(len(BANDS), bool)), signs)


def test_a_reflect_that_turns_far_across_a_gap_is_named():
    analyser = Analyser(BANDS)
    reflect = analyser.reflect(-np.exp(-2j * np.pi * (BANDS - BANDS[0]) * 30e-12))
    with pytest.warns(muf.MufWarning, match="across the gap below 20 GHz"):
        calibration = analyser.calibrate(analyser.lines([0, 2e-3]), [muf.Reflect(reflect)])
    np.testing.assert_allclose(calibration.correct(analyser.raw(analyser.device)).s.nominal, analyser.device, atol=1e-9)
