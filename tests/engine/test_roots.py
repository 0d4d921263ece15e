"""The batched root finder, against closed forms and SciPy."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

from muf.engine import EquationSystem, complex_root, iterate


def system_of(imbalance, **options):
    """Its state is a copy of the unknowns at which it was evaluated."""
    return EquationSystem(
        lambda x: (imbalance(x), x.copy()), lambda x: np.maximum(abs(x), 1), tolerance=1e-12, **options
    )


def square_roots(squares):
    """`squares` is (batch, case)."""
    return system_of(lambda x: x**2 - squares[..., None], for_cases=lambda cases: square_roots(squares[:, cases]))


def coupled(x, load):
    first, second, third = np.moveaxis(x, -1, 0)
    equations = 3 * first + np.sin(second) - load, second + 0.3 * first * third - 1, third**3 + third - first
    return np.stack(equations, axis=-1)


def test_newton_finds_square_roots_and_fails_only_where_there_is_none():
    squares = np.array([[2.0, 1e6, -2.0, 0.25]])
    roots = square_roots(squares).newton(np.ones((1, 4, 1)))
    np.testing.assert_allclose(roots[0, :, 0], [2**0.5, 1e3, np.nan, 0.5], rtol=1e-14)


def test_a_singular_row_fails_alone_and_rows_that_are_not_chosen_stay():
    start = np.array([[[0.0], [1.0], [5.0], [np.inf]]])
    roots = square_roots(np.full((1, 4), 4.0)).newton(start, np.array([[True, True, False, True]]))
    np.testing.assert_allclose(roots[0, :, 0], [np.nan, 2, 5, np.nan], rtol=1e-14)


def test_halving_or_a_longest_step_tames_a_newton_step_that_overshoots():
    start, undamped = np.full((1, 1, 1), 3.0), system_of(np.arctan, halvings=0)
    assert np.isnan(undamped.newton(start)).all()
    assert abs(replace(undamped, halvings=7).newton(start)) < 1e-12
    assert abs(replace(undamped, longest_step=0.7).newton(start)) < 1e-12


def test_the_jacobian_is_the_closed_form():
    jacobian, inverse = system_of(lambda x: coupled(x, 0)).linearise(np.array([[[2.0, 0.5, -1.0]]]))
    expected = [[3, np.cos(0.5), 0], [-0.3, 1, 0.6], [-1, 0, 4]]
    np.testing.assert_allclose(jacobian[0], expected, atol=1e-8)
    np.testing.assert_allclose(inverse[0], np.linalg.inv(expected), atol=1e-8)


def near_nominal(loads):
    """Solve for `loads` (batch, 2) from the solution for the loads 1 and 2."""
    system = system_of(lambda x: coupled(x, np.array([[1.0, 2.0]])))
    nominal = system.newton(np.zeros((1, 2, 3)))
    with np.errstate(all="ignore"):  # the chord method diverges for the largest loads
        return system_of(lambda x: coupled(x, loads)).solve_near(nominal, system.linearise(nominal)[1], len(loads))


LOADS = np.array([1.0, 2.0]) + np.array([0, 1e-7, 0.01, -0.2, 1, 6, 20, np.nan])[:, None]


def test_perturbed_roots_agree_with_scipy():
    roots, state, needed_newton = near_nominal(LOADS)
    for row in np.ndindex(len(LOADS) - 1, 2):
        expected = optimize.root(coupled, roots[row] + 0.05, args=(LOADS[row],), tol=1e-13).x
        np.testing.assert_allclose(roots[row], expected, rtol=1e-10, atol=1e-11)
    assert not needed_newton[:3].any() and needed_newton[-2:].all()
    assert np.isnan(roots[-1]).all()
    np.testing.assert_array_equal(state, roots)


def test_a_row_does_not_depend_on_its_batch():
    alone = np.concatenate([near_nominal(loads[None])[0] for loads in LOADS])
    np.testing.assert_array_equal(near_nominal(LOADS)[0], alone)
    np.testing.assert_array_equal(near_nominal(LOADS[::-1])[0][::-1], alone)


def test_perturbed_rows_keep_the_nominal_branch_and_a_change_below_the_tolerance():
    nominal = np.array([[[-2.0], [2.0], [np.nan]]])
    inverse = square_roots(np.full((1, 3), 4.0)).linearise(nominal)[1]
    squares = np.array([4 + 4e-13, 4.4, 400])[:, None] * np.ones(3)
    with np.errstate(all="ignore"):
        roots, _, needed_newton = square_roots(squares).solve_near(nominal, inverse, 3)
    np.testing.assert_allclose(roots[..., 0], np.sqrt(squares) * [-1, 1, np.nan], rtol=2e-12)
    assert roots[0, 1, 0] - 2 == pytest.approx(1e-13, rel=0.01, abs=0)
    assert not needed_newton[:, 2].any()


def test_iterate_takes_complex_unknowns_and_gives_up_on_a_row_that_diverges():
    start = np.array([[1 + 1j], [1 - 1j], [1e-3], [0.7]])
    iteration = iterate(lambda z, _: (z**2 + 4) / (2 * z), start, tolerance=1e-12, most_steps=30, diverged=1e3)
    np.testing.assert_allclose(iteration.roots[:2, 0], [2j, -2j], atol=1e-14)
    assert np.isnan(iteration.roots[2:]).all()  # a real start never leaves the real axis
    assert iteration.last_step[2] == pytest.approx(2000, rel=1e-6)


@pytest.mark.parametrize(
    ("options", "expected"),
    [({}, 1 / 8), ({"take_last": False}, 1 / 4), ({"least_steps": 4}, 1 / 32), ({"weights": np.array([2.0])}, 1 / 16)],
)
def test_where_iterate_stops(options, expected):
    assert iterate(lambda x, _: x / 2, np.ones((1, 1)), tolerance=0.2, most_steps=9, **options).roots == expected


def test_newton_stops_at_the_rounding_error_of_the_equations():
    squares = np.linspace(2, 9, 50)[None, :, None]

    def coarse(x):
        """It is never zero, as its values lie halfway between steps of 1e-10."""
        return (np.floor((x**2 - squares) * 1e10) + 0.5) / 1e10

    np.testing.assert_allclose(system_of(coarse).newton(np.ones_like(squares)), np.sqrt(squares), rtol=1e-9)


def test_a_complex_root_needs_no_analytic_equation_and_fails_alone():
    """z |z| = w has the root w / sqrt|w|. The last equation, |z|^2 = -1, has none."""
    wanted = np.array([3 + 4j, -0.2j, -5 + 1j, -1])

    def imbalance(z):
        return np.append(z[:3] * abs(z[:3]), abs(z[3]) ** 2) - wanted

    with np.errstate(all="ignore"):
        roots = complex_root(imbalance, wanted + 0.1, difference=np.full(4, 1e-7), tolerance=1e-10, most_steps=30)
    np.testing.assert_allclose(roots[:3], wanted[:3] / np.sqrt(abs(wanted[:3])), rtol=1e-12)
    assert np.isnan(roots[3])
