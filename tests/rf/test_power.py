import numpy as np
from numpy.testing import assert_allclose

from muf.rf.power import dbm_from_watts, dbm_from_wave, watts_from_dbm, wave_from_dbm

WATTS, DBM = np.array([1e-6, 1e-3, 1.0, 100.0]), np.array([-30.0, 0.0, 30.0, 50.0])


def test_a_power_converts_both_ways():
    assert_allclose(dbm_from_watts(WATTS), DBM, atol=1e-12)
    assert_allclose(watts_from_dbm(DBM), WATTS)


def test_a_wave_carries_its_amplitude_squared_whatever_its_phase():
    assert_allclose(dbm_from_wave(np.sqrt(WATTS) * np.exp(2j)), DBM, atol=1e-12)
    assert_allclose(wave_from_dbm(DBM), np.sqrt(WATTS))


def test_no_wave_is_minus_infinity_without_a_warning():
    assert dbm_from_wave(0j) == -np.inf
