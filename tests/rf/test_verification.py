import warnings

import numpy as np
import pytest
from scipy import stats

import muf
from muf.rf.derived.verification import verify


@pytest.fixture(autouse=True)
def first_order():
    with muf.settings(samples=0):
        yield


def network(s, first=1, impedance=50):
    return muf.SParameters.from_arrays(1e9 * np.arange(first, first + len(s)), s, impedance=impedance)


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*fails verification", muf.MufWarning)
        return verify(*arguments, **options)


def test_statistics_have_their_closed_forms():
    measured = network(muf.normal("noise", [0.105 + 0j, 0.1 - 0.015j], 0.003))
    with pytest.warns(muf.MufWarning, match="fails verification at 1 of 2 points: S11 at 2 GHz"):
        verdict = verify(measured, network(muf.normal("certificate", [0.1 + 0j] * 2, 0.004)))
    np.testing.assert_allclose(verdict["S11_distance"].nominal, [1, 3])
    np.testing.assert_allclose(verdict["S11_limit"].nominal, np.sqrt(stats.chi2.ppf(0.95, 2)))
    np.testing.assert_allclose(verdict["S11_en_im"].nominal, [0, -3 / stats.norm.ppf(0.975)], atol=1e-12)
    assert set(verdict.table()[["freq_hz", "verdict"]].itertuples(index=False)) == {(1e9, "pass"), (2e9, "fail")}


def test_a_shared_error_cancels_and_excuses_nothing():
    shared, noise = muf.normal("kit", [0j], 0.1), muf.normal("noise", [0.01 + 0j], 0.001)
    assert quietly(network(shared + noise), network(shared))["S11_distance"].nominal.item() == pytest.approx(10)


def test_an_error_across_a_narrow_ellipse_fails_although_each_part_passes():
    along = muf.normal("along", 0.0, 0.01) * (1 + 1j)
    verdict = quietly(network(along + muf.normal("noise", [0.005 - 0.005j], 0.001)), network([0j]))
    assert abs(verdict.statistics.sel(statistic=["en_re", "en_im"])).max() < 0.3
    assert not verdict.passed.item()


def test_an_uncertainty_along_one_line_has_the_limit_of_one_dimension():
    verdict = quietly(network(muf.normal("x", 0.0, 0.01, dof=5) + np.array([0.02, 0.03, 0.001j])), network([0j] * 3))
    np.testing.assert_allclose(verdict["S11_limit"].nominal, stats.t.ppf(0.975, 5))
    assert verdict.passed.values.ravel().tolist() == [True, False, False]


@pytest.mark.parametrize(("repeats", "u", "coverage"), [(4, 0, 0.95), (4, 0, 0.8), (8, 0.002, 0.95), (0, 0.002, 0.95)])
def test_the_pass_rate_is_the_coverage(repeats, u, coverage):
    rng, count = np.random.default_rng(2), 4000
    certified = u * rng.normal(size=(count, 2)) @ [1, 1j]
    readings = rng.normal(size=(repeats, count, 2)) @ [0.01 + 0.004j, 0.005j]
    measured = muf.from_repeats("repeats", readings) if repeats else np.zeros(count)
    verdict = quietly(network(measured), network(muf.normal("c", certified, u) if u else certified), coverage=coverage)
    assert verdict.passed.mean() == pytest.approx(coverage, abs=3 * np.sqrt(coverage * (1 - coverage) / count))


def test_two_repeats_are_too_few():
    with pytest.warns(muf.MufWarning, match="under 2 degrees of freedom"):
        quietly(network(muf.from_repeats("two", [[0.01j], [0.02]])), network(muf.normal("c", [0j], 0.001)))


def test_frequencies_ports_and_impedances():
    measured = network(np.zeros((5, 2, 2)) + np.diag([0.5, 0.1]))
    certificate = network(muf.normal("c", [0.1 + 0j] * 3, 0.01), first=4)
    verdict = verify(measured, certificate, port=2)
    assert (verdict.left_out, verdict.names[0], verdict.passed.shape) == ((3, 1), "S22_error", (2, 1))
    for other, options, words in (
        (certificate, {}, "`port` is not given"),
        (certificate, {"port": 3}, "`port` is 3"),
        (network(certificate.s, first=9), {"port": 2}, "no frequency in common"),
        (network(certificate.s, impedance=75), {"port": 2}, "renormalise"),
        (measured, {}, "no uncertainty"),
    ):
        with pytest.raises(muf.InputError, match=words):
            verify(measured, other, **options)
