"""Random pipelines against a dense Jacobian that is carried along by hand, with exact derivatives."""

from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import muf
from muf.engine.first_order import sensitivity, terms
from muf.engine.mechanism import Mechanism

DIMS = ("a", "b")
SIZE = 3


@dataclass
class Pair:
    """A quantity on (a, b), with the value and the Jacobian (variable, a, b) that it should have."""

    quantity: muf.Quantity
    value: np.ndarray
    jacobian: np.ndarray

    def linear(self, ours, theirs):
        return Pair(ours(self.quantity).transpose(*DIMS), theirs(self.value), theirs(self.jacobian))


def inputs(rng):
    shape, count = (SIZE, SIZE), SIZE**2
    eye = np.eye(count).reshape(count, *shape)
    value = [rng.uniform(1, 2, shape) for _ in range(5)]
    value[1] = value[1] + 1j * rng.uniform(-1, 1, shape)
    u = rng.uniform(0.01, 0.03, shape) * (rng.random(shape) > 0.2)
    along_b = np.eye(SIZE)[:, :, None] * np.ones(shape)
    repeats = value[3] + 0.02 * rng.normal(size=(4, *shape))
    made = [
        (muf.normal("noise", value[0], u, dims=DIMS), value[0], eye * u),
        (muf.normal("complex", value[1], 0.02, dims=DIMS), value[1], 0.02 * np.concatenate([eye, 1j * eye])),
        (muf.normal("rows", value[2], 0.03, dims=DIMS, common="b"), value[2], 0.03 * along_b),
        (muf.from_repeats("repeats", repeats, dims=DIMS), repeats.mean(0), (repeats - repeats.mean(0)) / np.sqrt(12)),
        (muf.normal("nothing", value[4], 0, dims=DIMS), value[4], np.zeros((0, *shape))),
    ]
    ends = np.cumsum([len(block) for *_, block in made])
    return [
        Pair(quantity, nominal, np.pad(block, [(end - len(block), ends[-1] - end), (0, 0), (0, 0)]))
        for (quantity, nominal, block), end in zip(made, ends, strict=True)
    ]


def select(x, y, rng):
    rows, columns = rng.integers(SIZE, size=(2, SIZE))
    return x.linear(lambda q: q.isel(a=rows, b=columns), lambda v: v[..., rows, :][..., columns])


def scatter(x, y, rng):
    rows, columns = rng.integers(SIZE, size=(2, SIZE, SIZE))
    picks = {"a": xr.DataArray(rows, dims=("p", "q")), "b": xr.DataArray(columns, dims=("p", "q"))}
    return x.linear(lambda q: q.isel(picks).rename(p="a", q="b"), lambda v: v[..., rows, columns])


def swap(x, y, rng):
    return x.linear(lambda q: q.rename(a="b", b="a"), lambda v: v.swapaxes(-1, -2))


def centre(x, y, rng):
    axis = rng.integers(2)
    return x.linear(lambda q: q - 0.5 * q.mean(DIMS[axis]), lambda v: v - 0.5 * v.mean(axis - 2, keepdims=True))


def fft(x, y, rng):
    axis = rng.integers(2)
    lifted = muf.propagate(np.fft.fft, mixes=[DIMS[axis]], returns=[DIMS[axis]])
    return x.linear(lambda q: lifted(q) / SIZE, lambda v: np.fft.fft(v, axis=axis - 2) / SIZE)


def cumulate(x, y, rng):
    return x.linear(muf.propagate(lambda v: v.cumsum(0) / 2), lambda v: v.cumsum(-2) / 2)


def conjugate(x, y, rng):
    return x.linear(lambda q: q.conj() + q.imag, lambda v: v.conj() + v.imag)


def cancel(x, y, rng):
    return x.linear(lambda q: q - q + 1, np.zeros_like).linear(lambda q: q - 1, lambda v: v)


def mask(x, y, rng):
    keep = rng.random((SIZE, SIZE)) > 0.5
    chosen = np.where(xr.DataArray(keep, dims=DIMS), x.quantity, y.quantity.T)
    return Pair(chosen, np.where(keep, x.value, y.value), np.where(keep, x.jacobian, y.jacobian))


def restack(x, y, rng):
    picks = [((x, y)[rng.integers(2)], rng.integers(SIZE)) for _ in range(SIZE)]
    return Pair(
        muf.stack([pair.quantity.isel(b=column) for pair, column in picks], "b"),
        np.stack([pair.value[:, column] for pair, column in picks], -1),
        np.stack([pair.jacobian[..., column] for pair, column in picks], -1),
    )


def product(x, y, rng):
    def model(p, q):
        return p * q / 2

    lifted = [model, muf.propagate(model, mixes=()), muf.propagate(model)][rng.integers(3)]
    jacobian = model(x.jacobian, y.value) + model(x.value, y.jacobian)
    return Pair(lifted(x.quantity, y.quantity.T), model(x.value, y.value), jacobian)


def mix(x, y, rng):
    """Not analytic; its second argument lacks the pointwise dimension."""

    def model(p, q):
        return p * (p.conj() * q).mean(-1, keepdims=True) / 4

    p, dp, q, dq = x.value, x.jacobian, y.value[1], y.jacobian[:, 1:2]
    inner = (dp.conj() * q + p.conj() * dq).mean(-1, keepdims=True)
    jacobian = (dp * (p.conj() * q).mean(-1, keepdims=True) + p * inner) / 4
    return Pair(muf.propagate(model, mixes="b", returns="b")(x.quantity, y.quantity.isel(a=1)), model(p, q), jacobian)


STEPS = [select, scatter, swap, centre, fft, cumulate, conjugate, cancel, mask, restack, product, mix]


def real_columns(pair):
    """(variable, a, b, part), and the same parts of the quantity."""
    jacobian = np.stack([pair.jacobian.real, pair.jacobian.imag], -1)
    return jacobian, muf.stack([pair.quantity.real, pair.quantity.imag], "c")


def check_rows_differ(term):
    variables = np.sort(term.variables, axis=0)
    assert not ((variables[1:] == variables[:-1]) & (variables[1:] != terms.PADDING)).any()
    assert not np.where(term.variables == terms.PADDING, term.vectors, 0).any()


@settings(max_examples=80)
@given(st.lists(st.sampled_from(STEPS), min_size=2, max_size=7), st.integers(0, 2**32), st.sampled_from([None, 5]))
def test_pipelines_match_a_dense_jacobian(steps, seed, chunk):
    rng = np.random.default_rng(seed)
    with muf.settings(samples=0, chunk=chunk):
        pool = inputs(rng)
        rng.shuffle(pool)
        for step in steps:
            pool.append(step(pool[-1], pool[rng.integers(len(pool))], rng))
    last, other = pool[-1], pool[rng.integers(len(pool))]
    assert_allclose(last.quantity.nominal, last.value, atol=1e-12)
    for term in last.quantity._terms.values():
        check_rows_differ(term)
    (left, x), (right, y) = real_columns(last), real_columns(other)
    tolerance = 1e-7 * max(np.abs(left).max(), np.abs(right).max(), 0.01) ** 2
    assert_allclose(x.u() ** 2, (left**2).sum(0), atol=tolerance, rtol=0)
    for across, formula in [("abc", "vabc,vdef->abcdef"), ("b", "vabc,vaec->acbe"), ("", "vabc,vabc->abc")]:
        actual = muf.covariance(x, y, across=list(across))
        assert_allclose(actual, np.einsum(formula, left, right), atol=tolerance, rtol=0)


@settings(max_examples=15)
@given(
    st.lists(st.sampled_from([select, scatter, swap, centre, fft, cumulate, conjugate, mask, restack]), max_size=5),
    st.integers(0, 2**32),
)
def test_samples_of_linear_pipelines_follow_the_same_jacobian(steps, seed):
    rng = np.random.default_rng(seed)
    with muf.settings(samples=20):
        pool = inputs(rng)[:3]
        # With the inputs' deviations in place of the Jacobian, a linear step gives the deviations that it should have.
        pool = [Pair(pair.quantity, pair.value, pair.quantity.samples.values - pair.value) for pair in pool]
        for step in steps:
            pool.append(step(pool[-1], pool[rng.integers(len(pool))], rng))
    assert_allclose(pool[-1].quantity.samples, pool[-1].value + pool[-1].jacobian, atol=1e-12)


@pytest.mark.parametrize(("mechanisms", "jacobians"), [(1, 0), (12, 1)], ids=["direct", "jacobian"])
def test_both_routes_give_the_closed_form(monkeypatch, mechanisms, jacobians):
    used, original = [], sensitivity._jacobians
    monkeypatch.setattr(sensitivity, "_jacobians", lambda *arguments: used.append(1) or original(*arguments))
    value = np.array([[1 + 1j, 2], [0.5j, -1], [3, 1 - 2j]])
    x = value + sum(muf.normal(f"e{k}", np.zeros((3, 2), complex), 0.01, dims=DIMS) for k in range(mechanisms))
    power = muf.propagate(lambda v: (np.abs(v) ** 2).sum(-1), mixes="b")(x)
    assert len(used) == jacobians
    assert_allclose(power.u(), 0.02 * np.sqrt(mechanisms) * np.linalg.norm(value, axis=1), rtol=1e-8)


def dense(term):
    matrix = np.zeros((term.mechanism.count + 1, *term.vectors.shape[1:]), term.vectors.dtype)
    places = np.indices(term.vectors.shape)[1:]
    np.add.at(matrix, (np.broadcast_to(term.variables, term.vectors.shape), *places), term.vectors)
    return matrix


@settings(max_examples=150)
@given(st.integers(0, 2**32), st.integers(0, 6), st.tuples(*[st.booleans()] * 3), st.floats(0, 1))
def test_tidy_repack_unpack_and_add_keep_the_matrix(seed, rows, varies, density):
    rng, shape = np.random.default_rng(seed), (2, 3, 4)
    mechanism = Mechanism("m", "m", "m", "normal", 5, np.inf, 1, "")

    def make(varies):
        variables = rng.integers(-1, 5, (rows, *np.where(varies, shape, 1)))
        vectors = rng.normal(size=(rows, *shape)) * (1 + 2j) * (rng.random((rows, *shape)) < density) * (variables >= 0)
        return dense(terms.Term(mechanism, variables, vectors)), terms.tidy_term(mechanism, variables, vectors)

    (dense_first, first), (other, second) = make(varies), make(varies[::-1])
    packed = terms.repack(first, (1, 2, 3))
    unpacked = terms.unpack_term(packed, pointwise := seed % 3)
    assert set(unpacked.variables.shape[1 + pointwise :]) == {1}
    for term, expected in [
        (first, dense_first),
        (packed, dense_first),
        (unpacked, dense_first),
        (terms.add_terms([packed, second]), dense_first + other),
    ]:
        check_rows_differ(term)
        assert_allclose(dense(term), expected, atol=1e-13)


def packed_term(rng, rows, count, shape, varies):
    """Each place holds some of a few variables, or padding. Along the first axis they may change as noise does."""
    places = np.where(varies, shape, 1)
    variables = rng.random((count + 1, 1, *places[1:])).argsort(axis=0)[:rows] - 1
    variables = np.where(variables < 0, -1, variables + count * np.arange(places[0])[:, None, None])
    vectors = (rng.normal(size=(rows, *shape, 2)) @ [1, 1j]) * (variables >= 0)
    return terms.Term(Mechanism("m", "m", "m", "normal", count * shape[0], np.inf, 1, ""), variables, vectors)


@pytest.mark.parametrize("pointwise", [0, 1])
@pytest.mark.parametrize("varies", [(0, 1, 0), (0, 1, 1), (1, 1, 0), (1, 1, 1), (0, 0, 1)], ids=str)
@pytest.mark.parametrize(("rows", "count"), [(1, 3), (4, 6), (2, 200)])
def test_a_packed_term_goes_through_a_jacobian_as_its_dense_matrix_does(rows, count, varies, pointwise):
    rng, shape = np.random.default_rng(0), (2, 300, 3)
    operands = [
        sensitivity.Operand(np.zeros(shape, complex), {"m": packed_term(rng, rows, count, shape, varies)})
        for _ in range(2)
    ]
    points = shape[:pointwise]
    jacobians = rng.normal(size=(2, *points, 2 * np.prod(shape[pointwise:]), 5))
    expansions = sensitivity.expand(operands, pointwise)
    (actual,) = sensitivity.through_jacobians(jacobians, expansions, [np.zeros((*points, 5))], pointwise)
    matrices = np.array([dense(operand.terms["m"]) for operand in operands]).view(float)
    expected = np.einsum("ov...n,o...nk->v...k", matrices.reshape(*matrices.shape[:2], *points, -1), jacobians)
    assert_allclose(dense(actual["m"]), expected, atol=1e-10)


@pytest.mark.parametrize("lost", [False, True])
def test_a_packed_term_takes_one_product_for_many_places_unless_a_slope_is_lost(monkeypatch, lost):
    term, left = packed_term(np.random.default_rng(0), 4, 6, (1, 200, 1), (0, 1, 0)), []
    original = sensitivity._accumulate_shared
    monkeypatch.setattr(sensitivity, "_accumulate_shared", lambda *given: left.append(original(*given)) or left[-1])
    jacobian = np.ones((400, 1))
    jacobian[0] = np.nan if lost else 1
    expansions = sensitivity.expand([sensitivity.Operand(np.zeros((1, 200, 1), complex), {"m": term})], 0)
    (actual,) = sensitivity.through_jacobians([jacobian], expansions, [np.zeros(1)], 0)
    assert (left[0] == terms.PADDING).all() != lost
    assert np.isnan(actual["m"].vectors).sum() == lost * (term.variables[:, 0, 0] >= 0).sum()


def test_a_large_banded_result_is_compacted_and_stays_right():
    count = 800
    with muf.settings(samples=0):
        x = sum(muf.normal(name, np.ones(count), 0.1, dims="t") for name in "pq")
    y = muf.propagate(lambda v: np.stack([v, v + np.roll(v, 1, -1)], -1), mixes="t", returns=["t", "k"])(x)
    assert all(term.rows == 2 for term in y._terms.values())
    matrix = np.eye(count) + np.roll(np.eye(count), 1, 0)
    assert_allclose(muf.covariance(y.isel(k=1)), 0.02 * matrix @ matrix.T, atol=1e-10)
    assert_allclose((y.isel(k=1) - y.isel(k=0)).u(), np.sqrt(0.02))
    assert_allclose(y.sum("t").u(), np.sqrt(0.02 * count) * np.array([1, 2]))


EMPTY = {
    "arithmetic": lambda x: x * x + abs(x),
    "reversed": lambda x: x + x[::-1],
    "pointwise": muf.propagate(np.tanh, mixes=()),
    "undeclared": muf.propagate(lambda v: 2 * v),
    "mixing": muf.propagate(lambda v: v.cumsum(-1), mixes="b", returns="b"),
    "stack": lambda x: muf.stack([x, x], "c").sum("c"),
    "mean": lambda x: x - x.mean("b"),
}


@pytest.mark.parametrize("selected", [False, True], ids=["made empty", "selected empty"])
@pytest.mark.parametrize("step", EMPTY.values(), ids=EMPTY)
def test_empty_arrays_pass_through(step, selected):
    x = muf.normal("x", np.ones((3 * selected, 2), complex), 0.1, dims=DIMS)[:0]
    y = step(x)
    assert y.u().shape == y.u("monte-carlo").shape == y.interval(0.9, "monte-carlo")[0].shape == (0, 2, 2)
    assert muf.covariance(y).size == muf.covariance(y, method="monte-carlo").size == 0
    assert not y.sum("a").u().any()
    assert "combined" in repr(y.budget())
