"""Sampling errors, adaptive sampling, the check of first order, and statements."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx  # noqa: PT013
from scipy import stats

import muf
from muf.engine.monte_carlo.accuracy import tolerance
from muf.engine.monte_carlo.adaptive_sampling import excess


def experiments(kind, samples):
    """Each element is an independent Monte Carlo run of one model."""
    with muf.settings(samples=samples):
        x = muf.normal("x", np.zeros(1500), 1.0, dof=3 if kind == "few repeats" else np.inf)
        return {"skewed": np.exp(0.4 * x), "flat": muf.rectangular("r", np.zeros(1500), 1.0)}.get(kind, x)


@pytest.mark.parametrize("samples", [400, 3000])
@pytest.mark.parametrize("kind", ["normal", "skewed", "flat", "few repeats"])
def test_sampling_errors_are_the_scatter_between_runs(kind, samples):
    y = experiments(kind, samples)
    figures, errors = y.to_xarray(), y.accuracy()
    for figure, error in {"mc_mean": "se_mean", "u_mc": "se_u", "low": "se_low", "high": "se_high"}.items():
        assert 0.92 < errors[error].mean() / figures[figure].std() < 1.15, figure


@pytest.mark.parametrize(
    ("u", "digits", "expected"), [(0.00035, 2, 5e-6), (0.00035, 1, 5e-5), (2.0, 1, 0.5), (0.096, 1, 0.05)]
)
def test_numerical_tolerance(u, digits, expected):
    assert tolerance(np.array(u), np.array(0.0), digits) == approx(expected)


@pytest.mark.parametrize(
    ("x1", "exact"), [(0.0, (1.266, 184.4)), (0.010, (8.549, 427.1)), (0.050, (1638.6, 3603.3))], ids=str
)
def test_comparison_loss_fails_the_check_as_its_exact_interval_does(x1, exact):
    assert 25 * stats.ncx2.ppf([0.025, 0.975], 2, (x1 / 0.005) ** 2 + 1e-12) == approx(exact, rel=1e-3)
    with muf.settings(samples=200_000):
        y = 1e6 * (muf.normal("x1", x1, 0.005) ** 2 + muf.normal("x2", 0.0, 0.005) ** 2)
    figures, centre, half = y.accuracy(), 1e6 * x1**2, 1.959964 * 1e4 * x1
    assert figures["first_order"] == "differs"
    assert figures["d_low"] == approx(abs(centre - half - exact[0]), abs=4 * figures["se_low"].item())
    assert figures["d_high"] == approx(abs(centre + half - exact[1]), abs=4 * figures["se_high"].item())


def test_a_sum_of_rectangles_passes_to_one_digit_and_not_to_two():
    """JCGM 101, 9.2.3: the ends are ±3.88 against ±3.92. To three digits the tolerance is 0.005."""
    with muf.settings(samples=1_000_000):
        y = sum(muf.rectangular(f"x{i}", 0.0, 3**0.5) for i in range(4))
    assert y.accuracy()["first_order"] == "agrees"
    with muf.settings(digits=3):
        assert y.accuracy()["first_order"] == "differs"


def test_a_linear_model_hardly_ever_differs_by_chance():
    with muf.settings(samples=1000):
        verdicts = muf.normal("x", np.zeros(3000), np.geomspace(1, 10, 3000), dof=5).accuracy()["first_order"]
    assert (verdicts == "differs").mean() < 0.003
    assert {"agrees", "undecided"} <= set(verdicts.values)


def test_adaptive_figures_meet_their_tolerance():
    def model():
        return {"sum": sum(muf.normal(f"x{i}", 0.0, 2.0) for i in range(4))}

    rough, fine = (muf.adaptive(model, digits=digits)["sum"] for digits in (1, 2))
    assert rough.sample_count == 10_000 and 150_000 < fine.sample_count < 400_000  # (2 * 2.67 * 4 / 0.05)^2
    assert [end.item() for end in fine.interval(0.95, "monte-carlo")] == approx([-7.84, 7.84], abs=0.075)
    assert (fine.samples[:10_000] == rough.samples).all()


def test_adaptive_sampling_says_when_it_gives_up():
    with pytest.warns(muf.MufWarning, match="after 30,000 samples.*not stable to 2"):
        reciprocal = muf.adaptive(lambda: 1 / muf.normal("x", 1.0, 1.0), digits=2, max_samples=30_000)
    assert reciprocal.sample_count == 30_000


def test_adaptive_sampling_refuses_inputs_that_it_cannot_resample():
    x = muf.normal("x", 1.0, 0.1)
    with pytest.raises(muf.InputError, match="make every input inside"):
        muf.adaptive(lambda: 2 * x)
    with pytest.raises(muf.InputError, match=r"muf\.adaptive"), muf.settings(samples="adaptive"):
        pass


def test_statements_round_value_and_expanded_uncertainty_together():
    """JCGM 100, 7.2.4 and H.1.6."""
    mass = muf.normal("m", 100.02147, 0.00035, dof=9)
    assert mass.statement(unit="g").startswith("(100.02147 ± 0.00079) g, k = 2.26 for 95% coverage and 9 effective")
    assert muf.normal("l", 50000838.0, 31.9, dof=16).statement(0.99).startswith("50000838 ± 93, k = 2.92 for 99%")
    assert muf.normal("p", 12.3456, 0.05).statement(unit="dBm").startswith("12.346 dBm ± 0.098 dB, k = 1.96")
    with muf.settings(samples=500_000):
        flat = muf.rectangular("r", 5.0, 2.0).statement(method="monte-carlo", unit="V")
    assert flat.startswith("5.0(1.2) V, with the probabilistically symmetric 95% interval 3.1 to 6.9 V")
    assert "500,000 Monte Carlo samples" in flat


def test_adaptive_sampling_goes_on_where_failures_hide_the_ends():
    """Of the first 10,000 samples about 40 are finite, which settles a u of 1.15 but reaches neither end."""

    def model():
        return muf.rectangular("y", 0.0, 2.0) + 0 * np.sqrt(0.004**2 - muf.rectangular("x", 0.0, 1.0) ** 2)

    with pytest.warns(muf.MufWarning, match="not finite"):
        errors = muf.adaptive(model).accuracy()
    assert 2 * errors["se_low"] < 0.5 and 2 * errors["se_high"] < 0.5


def test_the_decibels_of_a_noisy_zero_are_sampled_until_stable_and_differ_from_first_order():
    def model():
        return muf.SParameters.from_arrays([1e9], muf.normal("z", np.zeros((1, 1, 1), complex), 0.01), impedance=50)

    sampled = muf.adaptive(model)
    table = sampled.table(details=True)
    decibels = table[table["part"] == "db"]
    row = decibels.iloc[0]
    assert row["nominal"] == -np.inf and row["first_order"] == "differs"
    assert excess(sampled, decibels) == approx(
        2 * max(row["se_u"], row["se_mean"], row["se_high"]) / 0.5
    )  # u is 5.6 dB
    assert row["low"] == -np.inf
    assert row["high"] == approx(20 * np.log10(stats.rayleigh.ppf(0.975, scale=0.01)), abs=0.25)


@pytest.mark.parametrize("dof", [1, 2])
def test_t_draws_with_no_variance_are_judged_by_their_interval(dof):
    with muf.settings(type_a_draws="t"), pytest.warns(muf.MufWarning, match="only the intervals") as caught:
        y = muf.adaptive(lambda: muf.normal("x", 0.0, 1.0, dof=dof))
    assert not any("not stable" in str(warning.message) for warning in caught)
    assert y.interval(0.95, "monte-carlo")[1].item() == approx(stats.t.ppf(0.975, dof), abs=0.75)


def test_outliers_do_not_loosen_the_tolerance():
    """A Cauchy variable has no variance. Its samples' u may be near 100, and then seem known to one digit."""
    table = pd.DataFrame({"nominal": 0.0, "u_mc": 99.9, "low": -12.7, "high": 12.7, "first_order": "differs"}, [0])
    assert excess(muf.Quantity(0.0), table.assign(se_mean=0.6, se_u=20.0, se_low=0.5, se_high=0.5)) == approx(8)


def test_statements_at_the_edges():
    assert muf.normal("p", 1e-7, 1e-8).statement(unit="dBm").startswith("1.00e-07 dBm ± 0.20e-07 dB")
    with pytest.warns(muf.MufWarning, match="first order finds no uncertainty"):
        (muf.normal("x", 0.0, 1.0) ** 2).statement()
    x = muf.normal("x", 1.0, 0.1)
    assert (x - x).statement().startswith("0 ± 0")
    lost = np.sqrt(-x)
    assert "gives no uncertainty" in lost.statement()
    with pytest.warns(muf.MufWarning, match="not finite"):
        assert lost.statement(method="monte-carlo") == "no interval, with 0 finite Monte Carlo samples"
