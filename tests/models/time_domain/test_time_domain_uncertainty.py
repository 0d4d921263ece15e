"""The uncertainty of a time-domain model, against training it again."""

from dataclasses import replace

import numpy as np
import pytest
from support.figures import measured
from support.load_pull import noisy
from support.scattered import inside, scattered

import muf
from muf.engine.arrays import as_pairs

pytestmark = pytest.mark.filterwarnings("ignore:.*outside the fitted")
OWN_ORIGINS = ("model form", "interpolation")


def rms(values):
    return np.sqrt(np.mean(np.abs(np.asarray(values)) ** 2))


def predicted(waves, **options):
    return muf.predict(muf.fit_td_phd(waves, **options), inside(30, harmonics=len(waves.harmonics)))["B21"]


def miscalibrated(waves, meter, directivity, tracking):
    a = waves.a + directivity * waves.b
    return replace(waves, a=meter * a, b=meter * tracking * waves.b)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "options"),
    [("noise", {"units": 6}), ("noise", {"order": 3}), ("calibration", {"units": [4, 3]})],
    ids=str,
)
def test_the_spread_is_that_of_real_retraining(source, options):
    """Each retraining has new data and new first weights."""
    clean, count, generator = scattered(100, harmonics=1), 24, np.random.default_rng(1)
    with muf.settings(samples=2000):
        if source == "noise":
            waves, others = noisy(clean, 1e-4), [noisy(clean, 1e-4, seed, declared=0) for seed in range(count)]
        else:
            errors = muf.normal("meter", 1.0, 0.05), muf.normal("leak", 0j, 0.005), muf.normal("path", 1 + 0j, 0.003)
            waves = miscalibrated(clean, *errors)
            draws = generator.normal(size=(count, 5))
            draws = (draws - draws.mean(axis=0)) / draws.std(axis=0, ddof=1)
            pairs = draws[:, 1::2] + 1j * draws[:, 2::2]
            others = [
                miscalibrated(clean, 1 + 0.05 * x, 0.005 * y, 1 + 0.003 * z)
                for x, y, z in zip(draws[:, 0], *pairs.T, strict=True)
            ]
        prediction = predicted(waves, model_error=False, **options)
    with muf.settings(samples=0):
        seeds = options | {"iterations": 50}
        again = [as_pairs(predicted(other, seed=seed, **seeds).nominal.values) for seed, other in enumerate(others)]
    real = rms(np.std(again, axis=0, ddof=1))
    for method in ("linear", "monte-carlo"):
        measured(
            f"time-domain spread from {source}, {options}, {method}, off by",
            abs(rms(prediction.u(method)) / real - 1),
            0.2,
        )


def test_first_order_is_the_derivative_of_a_refit():
    """A polynomial that holds the device has one minimum, so the two must agree closely."""
    waves = scattered(60, harmonics=1)
    waves = replace(waves, b=waves.a * (2 - 1e3 * abs(waves.a) ** 2), v_dc=None, i_dc=None)
    with muf.settings(samples=0):
        prediction = predicted(miscalibrated(waves, 1, muf.normal("leak", 0.0, 1e-5), 1), order=3)
        up, down = (predicted(miscalibrated(waves, 1, leak, 1), order=3).nominal.values for leak in (1e-5, -1e-5))
    expected = abs(as_pairs(up - down) / 2)
    np.testing.assert_allclose(prediction.budget()["leak"], expected, atol=0.005 * expected.max())


@pytest.mark.slow
def test_the_noise_of_several_fundamentals_reaches_predictions_alike_by_both_methods():
    """Enough readings for the engine to pack their vectors."""
    with muf.settings(samples=1000):
        model = muf.fit_td_mtd(noisy(scattered(400, freq_hz=[1e9, 1.1e9]), 1e-5), units=16, iterations=20)
        prediction = muf.predict(model, inside())["B21"]
    np.testing.assert_allclose(prediction.u("monte-carlo"), prediction.u(), rtol=0.1)


@pytest.mark.slow
def test_declared_noise_counts_once_in_data_so_large_that_the_engine_packs_it():
    with muf.settings(samples=0):
        waves = scattered(4000, harmonics=3, dc=False)
        waves = noisy(replace(waves, b=0 * waves.b + 2 * waves.a.isel(port=0, drop=True)), 1e-5)
        others = (muf.normal(name, 0 * waves.a.nominal, 1e-7) for name in "pq")
        prediction = predicted(replace(waves, a=waves.a + sum(others)), order=1, iterations=5)
    assert rms(prediction.budget("origin")["model fit"]) < 0.05 * rms(prediction.u())


def test_a_large_power_error_passes_through_exactly():
    waves, states = scattered(60, harmonics=1), inside(harmonics=1)
    with muf.settings(samples=20):
        meter = muf.normal("meter", 1.0, 0.1)
        model = muf.fit_td_phd(miscalibrated(waves, meter, 0, 1), units=5, iterations=20, model_error=False)
        exact = muf.fit_td_phd(waves, units=5, iterations=20, model_error=False)
        change = muf.predict(model, miscalibrated(states, meter, 0, 1)).b / meter - muf.predict(exact, states).b
    assert abs(change.samples).max() < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("declared", [1, 0])
def test_noise_counts_once_whether_declared_or_not(declared):
    truth = inside(30, harmonics=1)["B21"].nominal.values
    with muf.settings(samples=0):
        fits = (noisy(scattered(100, harmonics=1), 1e-4, seed, declared) for seed in range(5))
        predictions = [predicted(waves, units=5, iterations=25) for waves in fits]
    errors = [as_pairs(b21.nominal.values - truth) for b21 in predictions]
    budgets = [b21.budget("origin") for b21 in predictions]
    of_noise = rms([np.sqrt(sum(by[origin] ** 2 for origin in by if origin not in OWN_ORIGINS)) for by in budgets])
    assert of_noise == pytest.approx(rms(errors), rel=0.25)
    assert rms([b21.u() for b21 in predictions]) < 2 * rms(errors)
    share = rms([by["model fit"] for by in budgets]) / of_noise
    assert share < 0.5 if declared else share == pytest.approx(1)


@pytest.mark.parametrize("options", [{"units": 6, "iterations": 25}, {"order": 3}], ids=str)
def test_without_noise_the_uncertainty_is_as_large_as_the_true_error(options):
    """The misfit is then a function of the inputs, which more states do not average away."""
    states = scattered(100, seed=1)
    with muf.settings(samples=0):
        prediction = muf.predict(muf.fit_td_phd(scattered(300), **options), states)["B21"]
    errors = as_pairs(prediction.nominal.values - states["B21"].nominal.values)
    assert 0.6 < rms(errors / prediction.u().values) < 1.3


@pytest.mark.slow
@pytest.mark.parametrize("declared", [1, 0])
def test_prediction_intervals_hold_new_readings(declared):
    with muf.settings(samples=0):
        model = muf.fit_td_phd(noisy(scattered(200, harmonics=1), 1e-4, 0, declared), units=5, iterations=25)
        validation = muf.validate(model, noisy(scattered(400, harmonics=1, seed=1), 1e-4, 1, declared))
    assert validation.inside["B21"] == pytest.approx(0.95, abs=0.03)
