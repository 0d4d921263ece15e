import numpy as np
import pytest
from scipy import stats

from muf.report.ellipses import Ellipses, coverage_factor, magnification


def test_axes_and_angle_match_the_closed_form():
    a, b, c = 5.0, 2.0, 2.0  # eigenvalues 6 and 1, with the major axis along (2, 1)
    found = Ellipses.of(np.array([0.3j]), np.array([[[a, b], [b, c]]]), np.array([np.inf]), 0.95)
    k = np.sqrt(stats.chi2.ppf(0.95, 2))
    assert (found.major[0], found.minor[0]) == pytest.approx((k * np.sqrt(6), k))
    assert np.tan(found.angle[0]) == pytest.approx(0.5)
    offsets = (found.outlines(magnified=10)[0] - 0.3j) / 10
    pairs = np.column_stack([offsets.real, offsets.imag])
    assert np.einsum("pi,ij,pj->p", pairs, np.linalg.inv([[a, b], [b, c]]), pairs) == pytest.approx(k**2)


def test_finite_degrees_of_freedom_follow_hotelling():
    dof = np.array([2, 3.5, 10, 500])
    assert coverage_factor(0.9, dof) ** 2 == pytest.approx(2 * dof / (dof - 1) * stats.f.ppf(0.9, 2, dof - 1))


def test_regions_from_four_repeats_hold_the_truth_as_often_as_stated():
    repeats = np.random.default_rng(1).normal(size=(20_000, 4, 2)) @ [[1, 0.8], [0, 0.3]]
    mean = repeats.mean(axis=1)
    spread = repeats - mean[:, None]
    found = Ellipses.of(mean @ [1, 1j], spread.swapaxes(1, 2) @ spread / 12, np.full(len(mean), 3.0), 0.95)
    truth = -found.centre * np.exp(-1j * found.angle)
    inside = np.hypot(truth.real / found.major, truth.imag / found.minor) < 1
    assert inside.mean() == pytest.approx(0.95, abs=0.005)


def test_there_is_no_region_without_a_covariance_or_with_one_degree_of_freedom():
    covariance = np.array([np.eye(2), np.full((2, 2), np.nan)])
    assert np.isnan(Ellipses.of(np.zeros(2, complex), covariance, np.array([1, np.inf]), 0.95).major).all()


@pytest.mark.parametrize(("size", "factor"), [(0.1, 1), (0.002, 20), (7e-6, 5000), (0, 1), (np.nan, 1)])
def test_only_ellipses_too_small_to_see_are_magnified(size, factor):
    assert magnification(np.full(3, size, float), 1.0) == factor
