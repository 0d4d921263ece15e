"""Numbers with units, values that turn, readings of unequal weight, and another random generator."""

import h5py
import numpy as np
import pint
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import muf
from muf.engine import mechanism

MM = pint.UnitRegistry().mm
GRID, BETWEEN = np.arange(21.0), np.arange(20) + 0.5


@pytest.mark.parametrize(
    "attempt",
    [
        lambda x: muf.normal("l", 13 * MM, 3e-6),
        lambda x: muf.normal("l", 0.013, 0.003 * MM),
        lambda x: muf.normal("l", xr.DataArray([13.0] * MM), 3e-6),
        lambda x: muf.normal("l", [1.0], 0.1, coords={"at": [1.0] * MM}),
        lambda x: muf.rectangular("l", 0.013, 0.003 * MM),
        lambda x: muf.from_covariance("l", [0.013], np.eye(1) * MM**2),
        lambda x: muf.from_repeats("l", [13 * MM, 14 * MM]),
        lambda x: muf.from_uncertainties("l", [13.0] * MM),
        lambda x: muf.least_squares("l", np.ones((2, 1)), [1.0, 2.0] * MM),
        lambda x: muf.Quantity(xr.DataArray([13.0] * MM)),
        lambda x: muf.SParameters.from_arrays([1.0, 2.0] * MM, x),
        lambda x: muf.stack([x, 3 * MM], "both"),
        lambda x: muf.propagate(lambda a, b: a * b)(x, 3 * MM),
        lambda x: x + 3 * MM,
        lambda x: x * MM,
        lambda x: x * xr.DataArray([1.0, 2.0] * MM, dims="f"),
        lambda x: np.hypot(x, 3 * MM),
        lambda x: x.interp(f=1.5 * MM),
        lambda x: x + (3 * MM) * x,
    ],
)
def test_a_number_with_a_unit_is_refused(attempt):
    with pytest.raises(muf.InputError, match="with the unit 'millimeter"):
        attempt(muf.normal("x", [1.0, 2.0], 0.1, coords={"f": [1, 2]}))


def trace(function, u=1e-4):
    return muf.normal("noise", function(GRID), u, coords={"f": GRID})


def test_a_turning_value_keeps_its_size_and_its_uncertainty():
    def short(f):
        return 0.9 * np.exp(-1j * np.deg2rad(36) * f)

    value = trace(short)
    between = value.interp(f=BETWEEN)
    assert_allclose(between.nominal, short(BETWEEN), atol=1e-12)
    assert_allclose(between.u(), 1e-4)
    assert_allclose(between.u("monte-carlo"), 1e-4, rtol=0.15)
    assert not (value.interp(f=GRID) - value).u().max() > 1e-15
    assert (value.interp(f=2.5) - between[2]).u().max() < 1e-15
    assert_allclose(value[:2].interp(f=0.5).nominal, short(0.5))


def test_the_error_of_interpolating_is_in_the_uncertainty():
    def ripple(f):
        return 0.5 * np.exp(-0.6j * f) + 0.1 * np.exp(-0.1j * f)

    between = trace(ripple, 1e-6).interp(f=BETWEEN)
    error, u = np.abs(between.nominal - ripple(BETWEEN)), between.u().sel(part="re")
    assert (error < 1.96 * u).all() and u.mean() < 2 * error.mean()
    assert "interpolation" in between.budget("origin").sources


def test_each_trace_chooses_between_its_parts_and_its_phase():
    def traces(f):
        return np.array([(f - 10.2) * 0.01 + 0.002j, np.exp(0.5j * f)])

    value = muf.normal("noise", traces(GRID), 1e-5, coords={"kind": ["match", "line"], "f": GRID})
    assert_allclose(value[:, ::-1].interp(f=BETWEEN).nominal, traces(BETWEEN), atol=1e-12)
    with pytest.warns(muf.MufWarning, match="more than 90 degrees"):
        trace(lambda f: np.exp(2j * f)).interp(f=0.5)


def test_weights_give_the_weighted_fit():
    x, u = np.arange(6.0), np.array([0.01, 0.01, 0.02, 0.5, 1, 1])
    y = 1 + 2 * x + 0.5 * u * (-1) ** x
    observed, design = muf.normal("y", y, u), np.column_stack([x, np.ones(6)])
    fitted = muf.least_squares("line", design, observed, weights=1 / observed.u() ** 2)
    expected, covariance = np.polyfit(x, y, 1, w=1 / u, cov="unscaled")
    assert_allclose(fitted.nominal, expected)
    assert_allclose(muf.covariance(fitted), covariance, rtol=1e-6)
    from_scatter = muf.least_squares("line", design, y, weights=7 / u**2)
    assert_allclose(muf.covariance(from_scatter), np.polyfit(x, y, 1, w=1 / u, cov=True)[1])
    with pytest.raises(muf.InputError, match=r"fit 'line'.*above zero"):
        muf.least_squares("line", design, y, weights=-u)


@pytest.mark.parametrize("student", [False, True])
def test_this_numpy_gives_the_usual_draws(student):
    assert mechanism.draws_check(student) == mechanism.USUAL_DRAWS[student]


@pytest.mark.parametrize("has_check", [True, False])
def test_samples_of_another_generator_are_never_paired(tmp_path, monkeypatch, has_check):
    old, again, other = (tmp_path / f"{name}.nc" for name in ("old", "again", "other"))
    x = muf.normal("x", 1.0, 0.1)
    muf.save(x, old)
    if not has_check:
        with h5py.File(old, "a") as file:
            del file["quantity_0"].attrs["draws"]
    assert not (muf.load(old) - x).samples.any()
    with monkeypatch.context() as patch:
        patch.setattr(np.random, "SFC64", np.random.PCG64)
        assert (2 * muf.load(old)).u("monte-carlo") == 2 * x.u("monte-carlo")
        muf.save(muf.load(old), again)
        muf.save(muf.normal("x", 1.0, 0.1), other)
        assert not (muf.load(other) - muf.normal("x", 1.0, 0.1)).samples.any()
        with pytest.raises(muf.InputError, match="random generator gives other numbers"):
            muf.load(old) - muf.normal("x", 1.0, 0.1)
    assert not (muf.load(again) - x).samples.any()
    with pytest.raises(muf.InputError, match="random generator gives other numbers"):
        muf.load(other) - x
