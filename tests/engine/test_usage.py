"""What a user tries first gives the right answer or a clear error."""

import math
import operator
import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pytest import approx  # noqa: PT013

import muf

VECTOR = np.array([1.0, 2.5, 1.7])
MATRIX = np.array([[2.0, 0.3, -0.5], [0.1, 1.5, 0.7], [0.9, -0.2, 3.0]])
GRID = np.array([10.0, 20.0, 40.0])


@pytest.fixture(autouse=True)
def few_samples():
    with muf.settings(samples=40):
        yield


def check_like_numpy(actual, function, v, m):
    """Against the function on plain arrays: the value, each sample, and a Jacobian by differences."""
    assert_allclose(actual.nominal, function(VECTOR, MATRIX), atol=1e-13)
    rows = [function(*pair) for pair in zip(v.samples.values, m.samples.values, strict=True)]
    assert_allclose(actual.samples, rows, atol=1e-12)
    steps = [(1e-6 * step[:3], 1e-6 * step[3:].reshape(3, 3)) for step in np.eye(12)]
    slopes = np.array([function(VECTOR + a, MATRIX + b) - function(VECTOR - a, MATRIX - b) for a, b in steps]) / 2e-6
    for part in (np.real, np.imag):
        assert_allclose(part(actual).u(), 0.05 * np.linalg.norm(part(slopes), axis=0), atol=1e-8, rtol=1e-7)


EXPRESSIONS = [
    "np.float64(2) * v - [1, 2, 3]",
    "MATRIX * v",
    "v[0] * MATRIX",
    "m * v",
    "m[0] + m[:, 0]",
    "m - m.T",
    "v[:1] * v + m[:, :1]",
    "abs(v - 2) ** v + 2**v",
    "sum([v[0], v[1], m[0, 0]]) + sum(v)",
    "np.sum(m, axis=0) * v + np.mean(m, 1) - np.sum(v)",
    "np.mean(m, axis=1, keepdims=True) + v",
    "np.std(v, ddof=1) + np.std(m, axis=0)",
    "np.dot(v, v) + np.dot(m, v) + v @ m + MATRIX @ v",
    "m @ m",
    "np.fft.fft(v) + np.fft.ifft(m, axis=0)",
    "np.interp([12, 30], GRID, v) + np.interp(v[0], [0, 3], [1, 7])",
    "np.where(VECTOR > 2, v, m)",
    "np.clip(v, 1.2, 2) + np.maximum(v, m)",
    "np.polyval(v, GRID / 10) + np.polyval([1, 2], v)",
    "np.polyfit(GRID, v, 1)",
    "np.linalg.solve(m, v) + np.linalg.inv(m) * np.linalg.det(m) / np.linalg.norm(v)",
    "np.concatenate([v, m[0]]) + np.hstack((m[1], v))",
    "np.multiply.outer(v, v) + np.add.reduce(m)",
    "np.einsum('ij,j', m, v) + np.trace(m)",
    "np.diff(m, axis=0) + np.roll(v, 1) * np.flip(v) + np.reshape(m, (1, 9))[:, :3]",
    "np.sort(v) + np.cumsum(v) + np.max(v) + np.gradient(v)",
    "np.hypot(v, m) + np.arctan2(v, m)",
]


@pytest.mark.parametrize("lifted", [False, True], ids=["direct", "propagate"])
@pytest.mark.parametrize("expression", EXPRESSIONS)
def test_unlabelled_quantities_behave_as_numpy_arrays(expression, lifted):
    function = eval(f"lambda v, m: {expression}")
    v, m = muf.normal("v", VECTOR, 0.05), muf.normal("m", MATRIX, 0.05)
    check_like_numpy((muf.propagate(function) if lifted else function)(v, m), function, v, m)


def overwrite(v, m):
    v *= 2
    m[0] = v
    return m


@pytest.mark.parametrize(
    "function",
    [
        lambda v, m: v / v.sum(),
        lambda v, m: np.array([v[0] + v[1], len(v) * m[2, 1]]),
        lambda v, m: math.exp(v[0]) * float(m[0, 0]),
        lambda v, m: v if v.max() < 2.55 else v / 2,
        lambda v, m: v if v.min() > 0.95 else -v,
        lambda v, m: overwrite(v.copy(), m.copy()),
    ],
)
def test_functions_that_ignore_batch_axes(function):
    v, m = muf.normal("v", VECTOR, 0.05), muf.normal("m", MATRIX, 0.05)
    check_like_numpy(muf.propagate(function)(v, m), function, v, m)


def test_batch_axes_are_checked_even_where_the_first_order_is_zero():
    squares = muf.normal("x", np.zeros(3), 1) ** 2
    assert_allclose(muf.propagate(np.max)(squares).samples, squares.samples.max("dim_0"))


def test_a_function_may_write_to_its_arguments():
    v, m = muf.normal("v", VECTOR, 0.05), muf.normal("m", MATRIX, 0.05)
    assert_allclose(muf.propagate(overwrite)(v, m)[0].u(), 0.1)
    assert_array_equal(v.nominal, VECTOR)


def test_containers_go_in_and_come_out():
    a, b = muf.normal("a", 1, 0.3), muf.normal("b", 2, 0.4)
    outputs = muf.propagate(lambda pair, scale: {"sum": scale * sum(pair), "one": 1})([a, b], scale=2)
    assert (outputs["sum"].u().item(), outputs["one"].u().item()) == approx((1, 0))
    total, difference = muf.propagate(lambda a, b: [a + b, a - b])(a, b)
    assert muf.covariance(total, difference).item() == approx(0.09 - 0.16)


@pytest.mark.parametrize(
    "add",
    [
        operator.add,
        muf.propagate(operator.add),
        muf.propagate(operator.add, mixes=()),
        lambda a, b: muf.stack([a, b], "k").sum("k"),
    ],
)
def test_names_line_arrays_up_and_unnamed_ones_go_by_position(add):
    m = muf.normal("m", MATRIX, 0.3, dims=("f", "port"))
    assert_allclose(add(m, muf.normal("v", VECTOR, 0.4, dims="f")).nominal, MATRIX + VECTOR[:, None])
    assert_allclose(add(m, m.T).nominal, 2 * MATRIX)
    total = add(m, muf.normal("v", VECTOR, 0.4))
    assert total.dims == ("f", "port")
    assert_allclose(total.nominal, MATRIX + VECTOR)
    assert_allclose(total.u(), 0.5)


def test_a_data_array_on_the_left_gives_a_clear_error():
    weights = xr.DataArray(VECTOR, dims="f")
    for x in (muf.normal("x", 1, 0.1), muf.normal("m", MATRIX, 0.1, dims=("f", "port"))):
        assert_allclose((x * weights).u().transpose(..., "f"), np.broadcast_to(0.1 * VECTOR, (*x.shape[:1], 3)))
        with pytest.raises(TypeError, match="write the quantity first"):
            weights * x


def test_numpy_functions_keep_only_labels_that_still_hold():
    x = muf.normal("x", VECTOR, 0.1, coords={"f": GRID})
    for moved in (np.flip(x), np.sort(x), np.fft.fft(x), np.interp([11, 12, 13], GRID, x), MATRIX @ x):
        assert "f" not in moved.coords
    for kept in (np.cumsum(x), np.tanh(x), np.where(x.nominal > 2, x, 0), np.clip(x, 0, 5)):
        assert_array_equal(kept.coords["f"], GRID)
    assert_allclose((x @ xr.DataArray(MATRIX, dims=("f", "k"))).nominal, VECTOR @ MATRIX)


@pytest.mark.parametrize(
    "operation",
    [
        lambda x: x.sel(f=22, method="nearest", drop=True),
        lambda x: x.sel(f=slice(15, None), port="b"),
        lambda x: x.isel(f=[2, 2, 0]).T,
        lambda x: x[:, np.array([True, False, True])],
        lambda x: x.expand_dims(run=2).mean(["run", "f"]),
        lambda x: x.diff("f"),
        lambda x: x.diff("port", 2),
        lambda x: x.interp(f=[10, 35, 12, 40]),
        lambda x: x[::-1].interp(f=25.0),
    ],
)
def test_operations_match_xarray(operation):
    x = muf.normal("x", MATRIX, 0.1, coords={"f": GRID, "port": ["a", "b", "c"]})
    xr.testing.assert_allclose(operation(x).nominal, operation(x.nominal))
    units = [operation(x.nominal.copy(data=unit.reshape(3, 3))) for unit in np.eye(9)]
    assert_allclose(operation(x).u(), 0.1 * np.linalg.norm(units, axis=0))
    assert_allclose(operation(x).samples[3], operation(x.samples[3]))


@pytest.mark.parametrize(
    ("attempt", "error", "message"),
    [
        (lambda x: np.asarray(x), TypeError, "lose"),
        (lambda x: np.mean([x[0], x[1]]), TypeError, "muf.stack"),
        (lambda x: x > 1, TypeError, "nominal"),
        (lambda x: bool(x[0]), TypeError, "nominal"),
        (lambda x: np.argmax(x), TypeError, "nominal"),
        (lambda x: np.where(x, 1, 2), TypeError, "nominal"),
        (lambda x: operator.iadd(np.zeros(3), x), TypeError, "a = a"),
        (lambda x: x + x.assign_coords(f=GRID + 1), muf.InputError, "differ along 'f'"),
        (lambda x: x + np.ones(4), muf.InputError, "do not broadcast"),
        (lambda x: x.mean("freq"), muf.InputError, "no dimension"),
        (lambda x: x.interp(f=[5]), muf.InputError, "from 10.0 to 40.0"),
        (lambda x: x.u("montecarlo"), muf.InputError, "did you mean"),
        (lambda x: x.interval(95), muf.InputError, "between 0 and 1"),
        (lambda x: x.interval("monte-carlo"), muf.InputError, "between 0 and 1"),
        (lambda x: muf.correlation(x, "monte-carlo"), muf.InputError, "method="),
        (lambda x: muf.stack([x, x], "f"), muf.InputError, "name of its own"),
        (lambda x: muf.normal(1.0, 0.1, 5), muf.InputError, "name comes first"),
        (lambda x: muf.normal("y", 1, -0.1), muf.InputError, "none negative"),
        (lambda x: muf.normal("y", x, 0.1), muf.InputError, "already uncertain"),
        (lambda x: muf.normal("y", [1, 2], [1, 2, 3]), muf.InputError, "does not fit"),
        (lambda x: muf.normal("y", [1, 2], 1, coords={"f": GRID}), muf.InputError, "do not fit"),
        (lambda x: muf.rectangular("y", 1, "2 mm"), muf.InputError, "half-width"),
        (lambda x: muf.from_repeats("y", [1]), muf.InputError, "at least 2"),
        (lambda x: muf.from_repeats("y", [[1, 2], [1]]), muf.InputError, "array of numbers"),
        (lambda x: muf.from_covariance("y", [0, 0], [[1, 2], [2, 1]]), muf.InputError, "semi-definite"),
        (lambda x: muf.from_covariance("y", [0, 0], [[0, 1e-8], [1e-8, 1e-8]]), muf.InputError, "semi-definite"),
        (lambda x: muf.least_squares("y", np.ones((3, 2)), x), muf.InputError, "apart"),
        (lambda x: muf.least_squares("y", np.ones((2, 1)), [1, np.nan]), muf.InputError, "not finite"),
    ],
)
def test_mistakes_give_clear_errors(attempt, error, message):
    with pytest.raises(error, match=message):
        attempt(muf.normal("x", VECTOR, 0.1, coords={"f": GRID}))


def test_repeats_may_be_labelled_in_any_way():
    labelled = xr.DataArray(MATRIX, {"f": GRID, "operator": ("run", list("abc"))}, ("run", "f"))
    expected = xr.DataArray(MATRIX.std(axis=0, ddof=1) / math.sqrt(3), {"f": GRID})
    for x in (
        muf.from_repeats("x", labelled.T, dim="run"),
        muf.from_repeats("x", list(labelled)),
        muf.from_repeats("x", MATRIX.tolist(), coords={"f": GRID}),
    ):
        xr.testing.assert_allclose(x.u(), expected)


def test_without_samples_only_monte_carlo_is_refused():
    with muf.settings(samples=0):
        y = np.tanh(muf.normal("x", [0, 0], 0.1))[0]
    assert y.u().item() == approx(0.1)
    with pytest.raises(muf.InputError, match="samples=0"):
        y.u("monte-carlo")


def test_a_long_lazy_chain_needs_no_recursion():
    y = x = muf.normal("x", np.ones(40), 0.1)
    for _ in range(1100):
        y = -y
    assert_array_equal(pickle.loads(pickle.dumps(y)).samples, x.samples)
    assert_array_equal(y.samples, x.samples)


def test_budgets_of_arrays_by_mechanism_and_origin():
    y = muf.normal("a", 0, 3, origin="kit") * GRID + muf.normal("b", 0, 4, origin="kit") * GRID
    y = y + muf.normal("noise", np.zeros(3, complex), 1)
    by_origin = y.budget("origin")
    assert (list(y.budget()), list(by_origin)) == (["a", "b", "noise"], ["kit", "noise"])
    assert_allclose(by_origin["kit"], np.outer(GRID, [5, 0]))
    assert_allclose(by_origin.total, y.u())
    assert repr(by_origin).splitlines()[1].startswith("kit")
    assert muf.Quantity(1).budget("origin").total == 0


def test_printing():
    assert f"{muf.normal('x', 13.004, 0.003)}" == "13.0040(30)"
    assert f"{muf.normal('x', 13.004, 0.003):.1uP}" == "13.004±0.003"
    assert f"{muf.normal('z', 1 - 2j, 0.1)}" == "1.00(10) - 2.00(10)j"
    assert f"{muf.Quantity(1.5):.3f}" == "1.500"
    assert "nan" in f"{np.log(muf.normal('x', 1, 0.1) * np.nan)}"
    assert "f: 3" in repr(muf.normal("x", VECTOR, 0.1, dims="f"))


def test_a_masked_value_is_not_a_number():
    assert_array_equal((muf.normal("x", 1, 0.1) * np.ma.array([1, 2], mask=[0, 1])).nominal, [1, np.nan])


def test_a_dimension_that_a_statistic_needs_is_named():
    with pytest.raises(muf.InputError, match="adds a dimension 'source'"):
        muf.normal("x", VECTOR, 0.1, dims="source").budget()


@pytest.mark.parametrize("beyond", [-np.inf, 3.2], ids=["always", "only for a few samples"])
def test_a_function_that_writes_to_its_argument_harms_no_samples(beyond):
    def clipped(values):
        odd = (values > beyond) & (values < beyond + 0.3 if beyond > 0 else True)
        if odd.any():
            values[odd] = 3.2
        return values

    with muf.settings(samples=20_000):
        x = muf.normal("x", 0.0, 1.0)
    before = x.samples.values.copy()
    drawn = muf.propagate(clipped, mixes=())(x).samples.values
    assert (drawn != before).any()
    np.testing.assert_array_equal(drawn, clipped(before.copy()))
    np.testing.assert_array_equal(x.samples, before)


def test_an_uncertainty_whose_square_overflows_is_refused():
    with pytest.raises(muf.InputError, match="input 'x': the uncertainty is 1e"):
        muf.normal("x", 1.0, 1e308)
