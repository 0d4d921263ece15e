"""A time-domain model's own error, and its small-signal limit."""

from functools import cache

import numpy as np
import pytest
from support.scattered import inside, respond, scattered

import muf
from muf.models.time_domain.error_sizes import _change_without
from muf.models.time_domain.uncertainty import LinearisedFit

pytestmark = pytest.mark.filterwarnings("ignore:.*(outside the fitted|lies in the gap)")
OWN_ORIGINS = {"model form", "interpolation"}


@pytest.fixture(autouse=True)
def first_order():
    with muf.settings(samples=0):
        yield


@cache
def fitted(fit=muf.fit_td_phd, **options):
    return fit(scattered(120), **{"units": 6, "iterations": 20} | options)


def states_at(drive_dbm, loads):
    a = np.zeros((len(drive_dbm), len(loads), 2, 2), complex)
    a[..., 0, :] = 10 ** (np.reshape(drive_dbm, (-1, 1, 1)) / 20 - 1.5) * np.column_stack([loads**0, loads])
    a = a.reshape(-1, 2, 2)
    b, i_dc = respond(a, np.full(len(a), 1e9))
    return muf.Waves.from_arrays(1e9, a, b, np.tile([-1.0, 2], (len(a), 1)), i_dc)


def errors_over_u(model, states, name):
    predicted = muf.predict(model, states)[name]
    error = predicted.nominal.values - states[name].nominal.values
    return (np.column_stack([error.real, error.imag]) if predicted.is_complex else error) / predicted.u().values


def test_the_misfit_moves_out_of_the_model_fit_which_keeps_its_id():
    with_error, without = (muf.predict(fitted(model_error=wanted), inside())["B21"] for wanted in (True, False))
    np.testing.assert_array_equal(with_error.nominal, without.nominal)
    assert set(with_error.budget("origin")) == {"model fit", *OWN_ORIGINS}
    (of_fit,) = without.mechanisms
    assert (of_fit.id, of_fit.count) in [(mechanism.id, mechanism.count) for mechanism in with_error.mechanisms]
    assert with_error.budget("origin")["model fit"].mean() < 0.4 * without.u().mean()


def test_the_tabulated_response_is_as_uncertain_as_a_prediction():
    model = fitted()
    a = np.stack([model[name].nominal.values for name in ("A11", "A21", "A12", "A22")], axis=-1).reshape(-1, 2, 2)
    predicted = muf.predict(model, muf.Waves.from_arrays(1e9, a, a))["B21"]
    np.testing.assert_allclose(model["B21"].u(), predicted.u(), rtol=1e-4)


def test_the_error_is_known_by_the_fit_and_not_by_the_name():
    assert fitted(name="other").model_error.identity == fitted().model_error.identity
    others = fitted(), fitted(units=5), fitted(muf.fit_td_mtd)
    assert len({model.model_error.identity for model in others}) == 3


def test_it_goes_smoothly_to_the_small_signal_limit():
    low = states_at([-25, -40, -80], np.array([0, 0.4j, -0.3]))
    with pytest.warns(muf.MufWarning, match="outside the fitted"):
        predicted = muf.predict(fitted(), low)
    np.testing.assert_allclose(predicted["B21"].nominal, low["B21"].nominal, rtol=0.01)
    for name in ("B21", "i2_dc"):
        assert abs(errors_over_u(fitted(), low, name)).max() < 3
    second = muf.predict(fitted(), states_at([-60, -80], np.array([0.4j])))["B22"].nominal.values
    assert second[0] / second[1] == pytest.approx(100, rel=1e-3)
    sweep = states_at(np.arange(-23, -18, 0.02), np.array([0.4j]))
    gain = muf.predict(fitted(), sweep)["B21"].nominal.values / sweep["A11"].nominal.values
    assert abs(np.diff(gain, 2)).max() < 0.2 * abs(np.diff(gain)).max()


def test_a_wave_that_stays_large_without_a_drive_is_not_scaled_as_a_load():
    a = np.array([[[1e-6, 0.003], [0, 0]]])
    states = muf.Waves.from_arrays(1e9, a, respond(a, np.array([1e9]))[0])
    np.testing.assert_allclose(muf.predict(fitted(), states)["B21"].nominal, states["B21"].nominal, rtol=0.05)


@pytest.mark.parametrize("left_out", [2, 9])
def test_leaving_states_out_of_a_linear_fit_is_a_refit(left_out):
    generator = np.random.default_rng(0)
    design, readings = generator.normal(size=(30, 5)), generator.normal(size=30)
    weights, without = (np.linalg.lstsq(design[first:], readings[first:])[0] for first in (0, left_out))
    fit = LinearisedFit(None, None, np.linalg.pinv(design).T[:, None], design[:, None], None, None)
    change = _change_without(fit, (readings - design @ weights)[None, :, None], np.arange(left_out))
    np.testing.assert_allclose(change.ravel(), design[:left_out] @ (weights - without), rtol=1e-6)


def test_the_error_between_the_drives_of_a_grid_is_covered():
    loads = np.outer([0.3, 0.6], np.exp(2j * np.pi * np.arange(8) / 8)).ravel()
    model = muf.fit_td_phd(states_at([-14, -8, -2], loads), units=5, iterations=30)
    between, measured = states_at([-11, -5], 0.7 * loads), states_at([-8], 0.7 * loads)
    assert np.mean(abs(errors_over_u(model, between, "B21")) < 2) > 0.9
    midway, at_drive = (muf.predict(model, at)["B21"].budget("origin")["interpolation"] for at in (between, measured))
    assert midway.mean() > 2 * at_drive.mean()


def test_each_bias_of_a_few_has_its_own_sizes():
    model = muf.fit_td_phd(scattered(150, harmonics=1, volts=[1.6, 2, 2.4]), units=5, iterations=15)
    assert sorted(sizes.setting["v2_dc"] for sizes in model.model_error.sweeps) == pytest.approx([1.6, 2, 2.4])
    assert set(muf.predict(model.at(v2_dc=1.7), inside(harmonics=1))["B21"].budget("origin")) > OWN_ORIGINS


@pytest.mark.parametrize("key", ["iterations", "seed"])
def test_none_is_refused(key):
    with pytest.raises(muf.InputError, match=f"{key} is None; expected a whole number"):
        fitted(**{key: None})
