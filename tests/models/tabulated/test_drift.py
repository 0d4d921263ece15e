"""Where the load moves the drive, a fit's uncertainty is that of fitting again from the start, slopes and all."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from support import load_pull as bench

import muf
from muf.models.tabulated.measurements import Measurements

pytestmark = pytest.mark.filterwarnings("ignore:.*no longer small")
DRIVES = np.arange(-10.0, -3, 1.5)
FITS = {
    "x-parameters": (muf.fit_x_parameters, bench.linear),
    "classic hot S": (partial(muf.fit_hot_s, form="classic"), bench.analytic),
    "Cardiff": (partial(muf.fit_cardiff, order=2), bench.quadratic),
    "QPHD per circle": (partial(muf.fit_qphd, form="circle"), bench.quadratic),
    "load-dependent X": (partial(muf.fit_load_dependent_x, loads=12), bench.quadratic),
}


def drifting(b21, drift=0.04):
    return bench.measure(bench.device(b21), drives=DRIVES, drift=drift)


@pytest.fixture(autouse=True)
def first_order():
    with muf.settings(samples=0):
        yield


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "Cardiff" else pytest.mark.slow) for name in FITS]
)
def test_sensitivities_are_those_of_a_new_fit(name, monkeypatch):
    """To one error that moves every reading its own way."""
    fit, b21 = FITS[name]
    waves, draw = drifting(b21), np.random.default_rng(0)
    # The centre and spread of the loads are a choice of coordinates, which perturbed fits take from the nominal one.
    monkeypatch.setattr(Measurements, "frames", Measurements.from_load_pull(waves, "level", None, 6).frames)
    ways = {key: draw.normal(size=(*waves.a.shape, 2)) @ [1e-6, 1e-6j] for key in "ab"}
    ways["i_dc"] = 1e-6 * draw.normal(size=waves.i_dc.shape) * [0, 1]
    asked = bench.measure(bench.device(b21), [0.1j, 0.7 - 0.3j], np.array([-9.8, -7, -4.1]))

    def predicted(error):
        readings = {key: getattr(waves, key) for key in ways}
        moved = {
            key: reading + error * muf.Quantity(reading.nominal.copy(data=ways[key]))
            for key, reading in readings.items()
        }
        predicted = fit(replace(waves, **moved), group_by="level").predict(asked)
        return predicted["B21"].real, predicted["i2_dc"]

    for stated, higher, lower in zip(*map(predicted, (muf.normal("error", 0, 1), 1, -1)), strict=True):
        change = abs(higher.nominal - lower.nominal) / 2
        np.testing.assert_allclose(stated.budget()["error"], change, atol=0.02 * change.max())


@pytest.mark.parametrize("fit", [partial(muf.fit_cardiff, order=2), muf.fit_pade])
def test_a_gain_error_scales_the_predictions_and_the_meter_leaves_the_match(fit):
    waves, gain, meter = drifting(bench.quadratic), muf.normal("gain", 1, 1e-3), muf.normal("meter", 1, 1e-2)
    model = fit(replace(waves, a=waves.a * meter, b=waves.b * meter * gain), group_by="level")
    asked = bench.measure(bench.device(bench.quadratic), [0.9, -0.8j], np.array([-9.0, -5]))
    size = abs(model.predict(replace(asked, a=asked.a * meter))["B21"] / meter)
    np.testing.assert_allclose(size.budget()["gain"], 1e-3 * size.nominal, rtol=2e-3)
    assert (size.budget()["meter"] < 1e-7 * size.nominal).all()


@pytest.mark.slow
@pytest.mark.parametrize("declared", [1.0, 0.0])
def test_the_noise_of_the_neighbouring_drives_counts(declared):
    """With the slopes held, the highest drive's coefficients would seem three times better than they are."""
    waves = drifting(bench.linear)
    fit = partial(muf.fit_x_parameters, group_by="level")
    scatter = np.std([fit(bench.noisy(waves, 1e-5, seed, 0)).coefficients.nominal for seed in range(30)], axis=0)
    with muf.settings(samples=400):
        coefficients = fit(bench.noisy(waves, 1e-5, 30, declared)).coefficients[..., :4]
    ratio = np.sqrt(((scatter[..., :4] / coefficients.u().values) ** 2).mean(axis=(1, 2)))
    np.testing.assert_allclose(ratio, 1, atol=0.25)
    np.testing.assert_allclose(coefficients.u("monte-carlo"), coefficients.u(), rtol=0.15)


def test_a_drive_that_moves_further_than_its_steps_is_corrected_from_further_away():
    waves = bench.measure(bench.device(bench.quadratic), drives=np.arange(-14.0, -3), drift=0.15)
    with pytest.warns(muf.MufWarning, match=r"moves by 0.\d\d dB rms"):
        model = muf.fit_cardiff(bench.noisy(waves, 1e-6), order=2, group_by="level")
    true = bench.S[1, 1] + 0.2j * 1e3 * model["A11"].nominal ** 2
    np.testing.assert_allclose(model["K21_m1n1"].nominal, true, atol=0.01)
