"""What models refuse, warn of and keep about their own limits."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from support import load_pull as bench
from support.virtual import tickled

import muf
from muf.bench.amplifier import Amplifier, settle
from muf.bench.exact_devices import ThreePortDevice
from muf.rf.reference import RELATIVE_WAVES, UNPHASED_WAVES, Reference


@pytest.fixture(autouse=True)
def first_order():
    with muf.settings(samples=0):
        yield


@pytest.mark.parametrize("family", [name for name in dir(muf) if name.startswith("fit_") and name != "fit_basis"])
def test_relative_waves_are_refused(family):
    waves = replace(bench.measure(bench.device(bench.quadratic)), reference=Reference(waves=RELATIVE_WAVES))
    with pytest.raises(muf.InputError, match=r"relative waves.*calibration\.power"):
        getattr(muf, family)(waves)


def test_a_model_is_not_compared_with_relative_waves():
    waves = bench.measure(bench.device(bench.linear))
    with pytest.raises(muf.InputError, match="relative waves"):
        muf.validate(muf.fit_hot_s(waves), replace(waves, reference=Reference(waves=RELATIVE_WAVES)))


def test_without_a_phase_calibration_only_a_model_of_harmonics_warns():
    waves = replace(tickled(np.array([-20.0, -17, -14])), reference=Reference(waves=UNPHASED_WAVES))
    with pytest.warns(muf.MufWarning, match="no phase calibration"):
        muf.fit_x_parameters(waves)
    assert muf.fit_hot_s(waves).harmonics == 1


def test_a_large_load_wave_is_in_doubt_only_where_the_device_is_not_linear():
    model = muf.fit_x_parameters(tickled(np.arange(-30.0, 0, 2)))
    warned, errors = [], []
    for drive in bench.amplitude([-24, -4]):
        a = np.array([[[drive, 1.2j * drive], [0, 0]]])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            b21 = model.predict(muf.Waves.from_arrays(1e9, a, a))["B21"].nominal.item()
        warned.append(any("A21 is no longer small" in str(warning.message) for warning in caught))
        errors.append(abs(b21 / Amplifier().respond(a)[0][0, 0, 1] - 1))
    assert warned == [False, True] and errors[0] < 1e-4 < errors[1]


def swept(loads, top_dbm=0.0, drives=30):
    sent = np.tile(np.outer(bench.amplitude(np.linspace(-22, top_dbm, drives)), [1, 0j]), (len(loads), 1))[:, None]
    match = np.outer(np.repeat(loads, drives), [0, 1])[:, None]
    a = settle(lambda a: sent + match * ThreePortDevice().respond(a)[0], sent)
    i_dc = np.outer(np.random.default_rng(len(a)).normal(0.1, 1e-4, len(a)), [0, 1])
    return muf.Waves.from_arrays(1e9, a, ThreePortDevice().respond(a)[0], 5 + 0 * i_dc, i_dc)


@pytest.mark.parametrize("declared", [0.0, 1.0])
def test_a_three_port_models_prediction_intervals_hold_new_readings_and_are_saved(declared, tmp_path):
    model = muf.fit_three_port(bench.noisy(swept([0.4j, -0.35]), 1e-5, 0, declared))
    other = bench.noisy(swept([0.3, -0.3j, -0.2], -1.0, 100), 1e-5, 1, declared)
    muf.save(model, tmp_path / "model.nc")
    loaded = muf.load(tmp_path / "model.nc")
    assert loaded.validation.inside == model.validation.inside and loaded.validation.states == 60
    for validation in (loaded.validation, muf.validate(loaded, other)):
        for output in ("B11", "B21", "i2_dc"):
            assert 0.89 < validation.inside[output] < 0.995, (validation.method, output)
