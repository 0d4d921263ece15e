"""The engine's rules: identity, addressed draws, steps, cheap noise, branches, failures, repeats and laziness."""

import math
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx  # noqa: PT013
from scipy import stats

import muf
from muf.engine import compute


def test_x_minus_x_is_certain_also_when_x_is_made_again():
    def make():
        return muf.normal("x", [1 + 1j, 2], 0.1) * muf.from_repeats("r", [1, 2, 4]) + muf.arcsine("a", 0, 1)

    difference = make() - make()
    assert not difference.u().any()
    assert not difference.samples.any()


@pytest.mark.parametrize(("common", "expected"), [(False, 0.3 / 10), (True, 0.3)])
def test_a_mean_reduces_only_independent_errors(common, expected):
    with muf.settings(samples=8000):
        mean = muf.normal("x", np.zeros(100), 0.3, dims="f", common=common).mean("f")
    assert mean.u().item() == approx(expected)
    assert mean.u("monte-carlo").item() == approx(expected, rel=0.032)


@pytest.mark.parametrize(
    "other",
    [
        lambda: muf.normal("x", 2, 0.1),
        lambda: muf.normal("x", 1, 0.2),
        lambda: muf.normal("x", 1, 0.1, dof=3),
        lambda: muf.normal("x", 1 + 0j, 0.1),
        lambda: muf.rectangular("y", 1, 0.1 * math.sqrt(3), id="x"),
        lambda: muf.from_repeats("x", [0.9, 1.1]),
    ],
)
@pytest.mark.parametrize(
    "combine",
    [
        np.add,
        muf.propagate(lambda a, b: a * b),
        lambda a, b: muf.stack([a, b], "k"),
        muf.correlation,
        lambda a, b: muf.covariance(a, b, "monte-carlo"),
        lambda a, b: (a - a) + b,
    ],
)
def test_one_id_with_two_definitions_is_refused(other, combine):
    with pytest.raises(muf.InputError, match="two definitions"):
        combine(muf.normal("x", 1, 0.1), other())


def test_fits_of_different_readings_are_independent_even_if_their_coefficients_agree():
    design = np.ones((4, 1))
    first, other = (muf.least_squares("fit", design, 5e7 + np.array(b)) for b in ([1, -1, 2, -2], [2, 1, -2, -1]))
    assert muf.correlation(first, other).item() == 0
    assert not (first - muf.least_squares("fit", design, 5e7 + np.array([1, -1, 2, -2]))).u().any()


def test_a_fit_does_not_count_declared_noise_twice():
    design = np.vander(np.linspace(0, 1, 9), 2)
    observed = muf.normal("readings", design @ [2, 1] + 0.01 * np.cos(np.arange(9) * 2), 0.01)
    assert_allclose(
        muf.covariance(muf.least_squares("line", design, observed)), 1e-4 * np.linalg.inv(design.T @ design)
    )


def model(**settings):
    with muf.settings(**settings):
        noise = muf.normal("noise", np.linspace(1, 2, 40) + 0j, 0.01, dims="f")
        y = noise * muf.rectangular("gain", 1, 0.1) + muf.triangular("offset", 0, 0.1)
        y = muf.propagate(np.fft.fft, mixes="f", returns="t")(y * muf.normal("drift", 1, 0.1, dof=4))
        return y.samples.values, y.u().values


@pytest.mark.parametrize("draws", ["normal", "t"])
def test_samples_depend_on_neither_chunk_nor_count(draws):
    samples, u = model(samples=1000, type_a_draws=draws)
    for chunk in (7, 300, 4096):
        more, same_u = model(samples=2000, chunk=chunk, type_a_draws=draws)
        assert_array_equal(more[:1000], samples)
        assert_array_equal(same_u, u)


def test_draws_depend_on_seed_and_id_alone():
    alone = muf.normal("x", 0, 1).samples.values
    other, x = muf.normal("other", 0, 1), muf.normal("renamed", 0, 1, id="x")
    assert_array_equal(muf.stack([other, x], "k").samples[:, 1], alone)
    with muf.settings(seed=1):
        reseeded = muf.normal("x", 0, 1).samples
    assert abs(np.corrcoef([alone, other.samples, reseeded])[np.triu_indices(3, 1)]).max() < 4 / math.sqrt(1000)


@pytest.mark.parametrize("change", [{"seed": 1}, {"type_a_draws": "t"}])
@pytest.mark.parametrize("combine", [np.add, lambda a, b: muf.correlation(a, b, "monte-carlo")])
def test_samples_of_different_experiments_are_never_paired(change, combine):
    with muf.settings(**change):
        y = muf.normal("y", 1, 0.1)
    with pytest.raises(muf.InputError, match="cannot be paired"):
        combine(muf.normal("x", 1, 0.1), y)


def test_unequal_sample_counts_keep_the_shared_beginning():
    with muf.settings(samples=2000):
        long = muf.normal("x", 1, 0.1)
    with pytest.warns(muf.MufWarning, match="keeps 1000"):
        difference = long - muf.normal("x", 1, 0.1)
    assert_array_equal(difference.samples, np.zeros(1000))
    assert len(long.samples) == 2000


@pytest.mark.parametrize(
    ("make", "reference"),
    [
        (muf.normal, stats.norm(1, 2)),
        (muf.rectangular, stats.uniform(-1, 4)),
        (muf.triangular, stats.triang(0.5, -1, 4)),
        (muf.arcsine, stats.arcsine(-1, 4)),
    ],
)
def test_distributions_match_scipy(make, reference):
    with muf.settings(samples=20_000):
        x = make("x", 1, 2)
    assert x.u().item() == approx(reference.std())
    assert stats.kstest(x.samples, reference.cdf).pvalue > 1e-3
    assert_allclose(reference.cdf(x.interval(0.9, "monte-carlo")), [0.05, 0.95], atol=0.0062)


def test_a_covariance_is_kept_by_both_methods_even_if_singular():
    root = np.array([[1, 2, 0, -1], [0, 1, 0, 3]]) * np.array([1e3, 1, 1, 1e-3])
    with muf.settings(samples=20_000):
        x = muf.from_covariance("x", np.zeros(4), root.T @ root)
    assert_allclose(muf.covariance(x), root.T @ root, atol=1e-12)
    assert_allclose(muf.covariance(x, method="monte-carlo"), np.cov(x.samples.T), atol=1e-12)
    assert_allclose(muf.correlation(x, method="monte-carlo"), muf.correlation(x), atol=0.03)


@pytest.mark.parametrize("lift", [lambda f: f, muf.propagate], ids=["arithmetic", "propagate"])
def test_full_step_is_one_sided_and_first_order_is_not(lift):
    def model(a, b):
        return a**2 * np.exp(b)

    a, b = muf.normal("a", 1, 0.5), muf.normal("b", 0, 0.3)
    assert_allclose(lift(model)(a, b).budget().contributions, [1, 0.3], rtol=1e-8)
    with muf.settings(sensitivity="full-step"):
        assert_allclose(lift(model)(a, b).budget().contributions, [1.25, math.expm1(0.3)])


@pytest.mark.parametrize("mixes", [None, ()])
def test_a_small_uncertainty_is_not_lost_beside_a_large_one(mixes):
    for common in (False, True) if mixes == () else (False,):
        x = muf.normal("f", [1, 1e10, 1e10], [0.1, 1, 1e-2], common=common)
        assert_allclose(muf.propagate(lambda v: v - 5e9, mixes=mixes)(x).u(), [0.1, 1, 1e-2], rtol=2e-4)
    offset = muf.propagate(lambda v: v + np.array([0, 1e10]), mixes=mixes)(muf.normal("e", [0, 0], 1e-2, common=True))
    assert_allclose(offset.u(), 1e-2, rtol=2e-4)


def test_only_the_mechanisms_of_its_inputs_reach_a_function():
    rows = []
    with muf.settings(samples=0):
        x, unused = muf.normal("x", 1, 0.1), [muf.normal(f"e{k}", 0, 1) for k in range(50)]
    y = muf.propagate(lambda v: rows.append(v.size) or 2 * v)(x)
    assert [mechanism.id for mechanism in y.mechanisms] == ["x"]
    assert max(rows) < len(unused)


def test_noise_on_10001_points_stays_linear_in_size():
    count = 10_001
    grid = np.linspace(1, 2, count)
    tracemalloc.start()
    try:
        s = muf.normal("noise", 0.5 + 0.1j, 0.01, coords={"f": grid})
        y = muf.propagate(lambda v, k: k * np.tanh(v), mixes=())(s, muf.normal("k", 1, 0.01))
        answers = [y.u(), muf.covariance(y), np.where(grid > 1.5, y, s).u(), np.flip(y).u(), y.budget()]
        slope, between, mean = s.diff("f").u(), s.interp(f=(grid[1:] + grid[:-1]) / 2).u(), s.mean("f").u()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4000 * count  # the square would be 320,000 bytes a point
    assert answers[1].shape == (count, 2, 2)
    assert_allclose(slope, 0.01 * math.sqrt(2))
    assert_allclose(between, 0.01 / math.sqrt(2))
    assert_allclose(mean, 0.01 / math.sqrt(count))


@pytest.mark.parametrize(
    "function",
    [
        lambda v: v - v.mean(-1, keepdims=True),
        lambda v: v[..., ::-1],
        lambda v: v[..., [1, 0, 3, 2]],
        lambda v: v.cumsum(-1),
    ],
)
def test_a_function_that_mixes_what_it_declared_pointwise_is_refused(function):
    with pytest.raises(muf.InputError, match="mixes the points along 'f'"):
        muf.propagate(function, mixes=())(muf.normal("x", np.arange(4), 0.1, dims="f"))


@pytest.mark.parametrize("imaginary", [0.0, -0.0, 1e-3, -1e-3])
@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (np.angle, 0.01),
        (muf.propagate(np.angle), 0.01),
        (lambda z: np.angle(z, deg=True), 0.5730),
        (lambda z: np.arctan2(z.imag, z.real), 0.01),
        (np.log, 0.01),
        (np.log10, 0.004343),
        (np.log2, 0.014427),
        (np.sqrt, 0.005),
        (lambda z: z**0.25, 0.0025),
    ],
)
def test_180_degrees_is_not_special(function, expected, imaginary):
    z = muf.normal("z", complex(-1, imaginary), 0.01)
    assert_allclose(function(z).u(), expected, rtol=1e-4)
    assert_allclose(function(z).u("monte-carlo"), expected, rtol=0.09)


def test_turns_are_counted_on_the_nominal_phase():
    phase = np.unwrap(np.angle(muf.normal("z", np.exp(3.1j * np.arange(5)), 0.05)))
    assert_allclose(phase.nominal, 3.1 * np.arange(5))
    assert_allclose(phase.u("monte-carlo"), 0.05, rtol=0.09)


@pytest.mark.parametrize(
    ("function", "value"),
    [(muf.propagate(lambda z: np.angle(z)), -1 + 0j), (np.floor, 5), (np.sign, 0), (np.round, 2.5)],
)
def test_a_jump_at_the_nominal_value_is_reported(function, value):
    with pytest.warns(muf.MufWarning, match="jumps"):
        function(muf.normal("x", value, 0.1))


def checked_root(x):
    if np.any(x < 0):
        raise ValueError("negative")
    return np.sqrt(x)


def guarded_root(x):
    return np.full_like(x, np.nan) if np.any(x < 0) else np.sqrt(x)


@pytest.mark.parametrize("root", [np.sqrt, *map(muf.propagate, (math.sqrt, checked_root, guarded_root, np.emath.sqrt))])
def test_failures_are_counted_and_left_out(root):
    x = muf.normal("x", 1, 0.7)
    y, good = root(x), x.samples.values[x.samples.values >= 0]
    assert y.failures().item() == 1000 - len(good) > 0
    with pytest.warns(muf.MufWarning, match=f"{1000 - len(good)} of 1000 samples"):
        assert y.u("monte-carlo").item() == approx(np.sqrt(good).std(ddof=1))
    with pytest.warns(muf.MufWarning, match="not finite"):
        assert muf.covariance(x, y, "monte-carlo").item() == approx(np.cov(good, np.sqrt(good))[0, 1])


def test_repeats_give_the_covariance_of_their_mean():
    repeats = np.random.default_rng(0).normal(size=(5, 3, 2))
    x = muf.from_repeats("x", repeats[..., 0] + 1j * repeats[..., 1], dims="f")
    matrix = muf.covariance(x, across="f").transpose("f", "part", "f_2", "part_2")
    assert_allclose(matrix.values.reshape(6, 6), np.cov(repeats.reshape(5, 6).T) / 5)
    assert_allclose(x.sum().dof(), 4)


@pytest.mark.parametrize("draws", ["normal", "t"])
def test_intervals_from_repeats_are_students(draws):
    readings = [1.0, 1.3, 0.8, 1.1]
    expected = stats.t(3, np.mean(readings), stats.sem(readings))
    with muf.settings(samples=50_000, type_a_draws=draws):
        x = muf.from_repeats("x", readings)
    assert_allclose(x.interval(), expected.interval(0.95))
    assert_allclose(expected.cdf(x.interval(method="monte-carlo")), [0.025, 0.975], atol=0.003)
    assert (stats.kstest(x.samples, expected.cdf).pvalue > 1e-3) == (draws == "t")


@pytest.mark.parametrize(("groups", "expected"), [(1, 0.95), (2, 0.97), (4, 0.97)])
def test_three_repeats_cover_the_truth(groups, expected):
    experiments, rng = 1500, np.random.default_rng(groups)
    with muf.settings(samples=2000):
        y = sum(muf.from_repeats(f"group {k}", rng.normal(size=(3, experiments))) for k in range(groups))
    for method in ("linear", "monte-carlo"):
        low, high = y.interval(0.95, method)
        assert ((low < 0) & (high > 0)).mean().item() == approx(expected, abs=0.02)


def test_too_few_samples_for_an_interval_are_reported():
    with pytest.warns(muf.MufWarning, match="cannot reach"):
        muf.normal("x", 0, 1).interval(0.9999, "monte-carlo")


def test_samples_of_arrays_are_lazy_and_shared_stages_run_once():
    rows = []
    with muf.settings(samples=500, chunk=100):
        shared = muf.propagate(lambda v: rows.append(v.size // 100) or 2 * v, mixes=())(
            muf.normal("x", np.ones(100), 1)
        )
        results = [shared + 1, shared.mean()]
        results[0].u(), results[1].budget(), results[1].interval(), repr(results[1])
        assert max(rows) < 100
        compute(results)
        results[0].u("monte-carlo")
    assert rows.count(100) == 5


def test_lazy_samples_use_the_values_of_their_time():
    x, results = muf.normal("x", np.zeros(50), 1), []
    for gain in (1, 2):
        results.append(muf.propagate(lambda v: gain * v)(x))  # noqa: B023
    assert_array_equal(2 * results[0].samples, results[1].samples)


def test_a_function_that_changed_before_its_samples_is_refused():
    gain = np.ones(50)
    y = muf.propagate(lambda v: gain * v)(muf.normal("x", np.zeros(50), 1))
    gain *= 2
    with pytest.raises(muf.InputError, match="no longer gives"):
        y.u("monte-carlo")


@pytest.mark.parametrize("chunk", [None, 1])
@pytest.mark.parametrize(
    "model",
    [
        lambda x: x / x[0],
        lambda x: x * x[::-1] ** 2,
        lambda x: x * x.mean(),
        lambda x: muf.stack([x, x[1]], "k") * x[2],
    ],
)
def test_a_full_step_moves_one_variable_everywhere_at_once(model, chunk):
    value = np.array([1.0, 2.0, 3.0])
    with muf.settings(sensitivity="full-step", chunk=chunk):
        actual = model(muf.normal("x", value, 0.3))
    steps = [model(muf.Quantity(value + 0.3 * unit)).nominal - actual.nominal for unit in np.eye(3)]
    assert_allclose(actual.u(), np.linalg.norm(steps, axis=0), atol=1e-14)


def test_a_function_in_single_precision_keeps_its_slope():
    assert muf.propagate(lambda v: 2 * np.float32(v))(muf.normal("x", 1.3, 1e-3)).u().item() == approx(2e-3, rel=2e-4)


@pytest.mark.parametrize(
    ("function", "value", "slope"),
    [(np.cos, 0, 0), (np.square, 5e-5, 1e-4), (lambda v: v**3, 0, 0), (lambda v: np.hypot(np.sin(v), np.cos(v)), 1, 0)],
)
def test_smooth_flat_functions_are_not_taken_for_jumps(function, value, slope):
    assert muf.propagate(function)(muf.normal("x", value, 1)).u().item() == approx(slope, abs=2e-8)
