"""Roots of many small systems of equations at once, on plain arrays.

Unknowns are (..., unknown). Each position along the leading axes is a row: one system, solved by itself. A row stops
changing once it has converged, so its answer does not depend on what else is in the batch. A row that does not
converge is NaN, which the engine counts as a failed sample.

`EquationSystem` solves imbalance(x) = 0. Its `newton` finds a nominal solution, and its `solve_near` finds perturbed
ones from there by the chord method: Newton's steps with the nominal Jacobian. `iterate` is the loop alone, for a
caller that has its own formula for the step, and `complex_root` solves for one complex unknown. A row that diverges
may overflow on its way, so call them under `np.errstate`, as the engine does for a stage.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .arrays import Array, Complex, Index, Real, solve

State = TypeVar("State")

_CHORD_STEPS, _NEWTON_STEPS = 20, 25
_DIFFERENCE_STEP = 1e-6  # of an unknown's scale
_ROUNDING = 1e-9  # of the scale: if a Newton step below this does no good, the imbalance is only rounding error
_NEAR_ROOT = 1e-3  # of the scale: after a chord step below this, Newton's method goes on from there


class Iteration(NamedTuple):
    """The last unknowns (..., unknown), whether each row converged (...), and the size of its last step (...)."""

    unknowns: Array
    converged: Array
    last_step: Real

    @property
    def roots(self) -> Array:
        """The unknowns, with NaN in the rows that did not converge."""
        return np.where(self.converged[..., None], self.unknowns, np.nan)


def _largest(rows: Array) -> Real:
    """Each row's largest magnitude. NumPy reduces over a short axis several times quicker if that comes first."""
    return np.abs(np.moveaxis(rows, -1, 0), order="C").max(axis=0)


def _finite_rows(unknowns: Array) -> Array:
    return np.isfinite(_largest(unknowns))


def iterate(
    step_at: Callable[[Array, Array], Array],
    start: Array,
    *,
    tolerance: Real | float,
    most_steps: int,
    least_steps: int = 0,
    weights: Real | None = None,
    diverged: float = np.inf,
    take_last: bool = True,
) -> Iteration:
    """Repeat x <- x - step in each row, until the largest element of its step is within the tolerance.

    Parameters
    ----------
    step_at : callable
        Takes the unknowns and a mask of the rows that are still moving, and gives the step. That of other rows is
        ignored, so it need not be computed.
    start : array (..., unknown)
        Real or complex. A row that is not finite does not converge.
    tolerance : float or array (...)
        The size of a step that counts as converged.
    most_steps : int
        A row that has not converged after this many steps has failed.
    least_steps : int
        How many steps are taken untested. However small a first step is, it may be the whole of a sensitivity.
    weights : array (unknown), optional
        They multiply a step before its size is taken.
    diverged : float
        A row fails at once when its step is this large, or is not a number.
    take_last : bool
        Whether the step that passes the test is taken. If not, the roots are what `step_at` was last called with.
    """
    unknowns, moving = start, _finite_rows(start)
    converged, last_step = np.zeros_like(moving), np.full(np.shape(moving), np.nan)
    for count in range(most_steps):
        step = step_at(unknowns, moving)
        size = _largest(step if weights is None else step * weights)
        last_step = np.where(moving, size, last_step)
        if count >= least_steps:
            converged = converged | (moving & (size <= tolerance))
        was_moving, moving = moving, moving & ~converged & (size < diverged)
        stepping = was_moving if take_last else moving
        unknowns = unknowns - np.where(stepping[..., None], step, 0)
        if not moving.any():
            break
    return Iteration(unknowns, converged, last_step)


def complex_root(
    imbalance: Callable[[Complex], Complex], start: Complex, *, difference: Real, tolerance: Real, most_steps: int
) -> Complex:
    """Solve imbalance(z) = 0 for each element of z by Newton's method. Where that fails, the root is NaN.

    The equation need not be analytic: its derivatives by the real and the imaginary part are found separately.

    Parameters
    ----------
    imbalance : callable
        Takes z and gives an array of its shape, element by element.
    start : array
        The first guess.
    difference : array
        The step of the forward differences, for each element.
    tolerance, most_steps
        As in `iterate`.
    """

    def newton_step(unknowns: Array, moving: Array) -> Array:
        z = np.asarray(unknowns[..., 0], complex)
        error = imbalance(z)
        by_re, by_im = ((imbalance(z + unit * difference) - error) / difference for unit in (1, 1j))
        step = ((error.conj() * by_im).imag + 1j * (by_re.conj() * error).imag) / (by_re.conj() * by_im).imag
        return np.asarray(step)[..., None]

    return iterate(newton_step, start[..., None], tolerance=tolerance, most_steps=most_steps).roots[..., 0]


@dataclass(frozen=True, eq=False)
class EquationSystem(Generic[State]):
    """Equations imbalance(x) = 0 in real unknowns (batch, case, unknown).

    The cases are different problems, such as the drives of a sweep. The batch holds perturbed copies of them all.

    Attributes
    ----------
    evaluate : callable
        Gives the imbalance, shaped like the unknowns, and whatever state the caller wants at the root. For the
        Jacobian, it is called with one more axis in front, which holds trial values.
    scale : callable
        Gives the positive, typical size of each unknown, or one size for all as (batch, case, 1).
    tolerance : float
        A row has converged when its step is within this share of its largest scale, or when rounding error in
        `evaluate` keeps it from getting closer.
    halvings : int
        How often a Newton step may be halved while it makes the imbalance worse.
    longest_step : float or array (unknown)
        A Newton step is shortened, in its own direction, until no unknown moves by more than this.
    for_cases : callable, optional
        Gives the system of the chosen cases alone. With it, no time is spent on cases that have converged.
    """

    evaluate: Callable[[Real], tuple[Real, State]]
    scale: Callable[[Real], Real]
    tolerance: float
    halvings: int = 7
    longest_step: Real | float = np.inf
    for_cases: "Callable[[Index], EquationSystem[State]] | None" = None

    def jacobian(self, unknowns: Real) -> Real:
        """(batch, case, equation, unknown), by central differences."""
        count = unknowns.shape[-1]
        step = _DIFFERENCE_STEP * self.scale(unknowns)
        moves = np.concatenate([np.eye(count), -np.eye(count)])[:, None, None] * step
        imbalances = self.evaluate(unknowns + moves)[0]
        return np.moveaxis(imbalances[:count] - imbalances[count:], 0, -1) / (2 * step[..., None, :])

    def linearise(self, nominal: Real) -> tuple[Real, Real]:
        """The Jacobian (case, equation, unknown) at a nominal solution (1, case, unknown), and its inverse."""
        jacobian = self.jacobian(nominal)[0]
        return jacobian, solve(jacobian, np.broadcast_to(np.eye(jacobian.shape[-1]), jacobian.shape))

    def newton(self, start: Real, chosen: Array | bool = True) -> Real:
        """Solve the chosen rows (batch, case) by Newton's method, and leave the others as they are."""
        finite = _finite_rows(start)
        unknowns, moving = np.where((chosen & ~finite)[..., None], np.nan, start), finite & chosen
        imbalance = np.empty(unknowns.shape)
        for count in range(_NEWTON_STEPS):
            if not moving.any():
                break
            cases: Index | slice = slice(None)
            system = self
            if self.for_cases is not None:
                cases = np.flatnonzero(moving.any(axis=0))
                system = self.for_cases(cases)
            if count == 0:
                imbalance[:, cases] = system.evaluate(unknowns[:, cases])[0]
            after_step = system._newton_step(unknowns[:, cases], imbalance[:, cases], moving[:, cases])
            unknowns[:, cases], imbalance[:, cases], moving[:, cases] = after_step
        return np.where(moving[..., None], np.nan, unknowns)

    def _newton_step(self, unknowns: Real, imbalance: Real, moving: Array) -> tuple[Real, Real, Array]:
        """The same three after one step. A singular Jacobian gives a step of NaN, which ends its row."""
        step = np.where(moving[..., None], solve(self.jacobian(unknowns), imbalance[..., None])[..., 0], 0)
        step = step / np.maximum((np.abs(step) / self.longest_step).max(axis=-1, keepdims=True), 1)
        moving = _largest(step) > self.tolerance * _largest(self.scale(unknowns))
        norm_before = np.linalg.norm(imbalance, axis=-1)
        above_rounding = _largest(step) > _ROUNDING * _largest(self.scale(unknowns))
        for _ in range(self.halvings + 1):
            moved = unknowns - step
            imbalance = self.evaluate(moved)[0]
            worse = moving & ~(np.linalg.norm(imbalance, axis=-1) < norm_before)
            moving, worse = moving & (above_rounding | ~worse), worse & above_rounding
            if not worse.any():
                break
            step = np.where(worse[..., None], step / 2, step)
        return moved, imbalance, moving

    def solve_near(self, nominal: Real, inverse: Real, batch: int, least_steps: int = 1) -> tuple[Real, State, Array]:
        """Solve perturbed systems from the nominal solution: with its Jacobian, or their own if that is too slow.

        Parameters
        ----------
        nominal : array (batch or 1, case, unknown)
            Where each row starts. A case that is NaN stays so.
        inverse : array (case, unknown, equation)
            The inverse of the nominal Jacobian, from `linearise`.
        batch : int
            The number of perturbed copies.
        least_steps : int
            As in `iterate`.

        Returns
        -------
        roots : array (batch, case, unknown)
        state
            What `evaluate` gives at the roots.
        needed_newton : array of bool (batch, case)
            The rows in which the chord method failed. They may lie far from the nominal solution.
        """
        start = np.broadcast_to(nominal, (batch, *nominal.shape[1:]))
        scale = _largest(self.scale(nominal))
        state: State

        def chord_step(unknowns: Real, moving: Array) -> Real:
            nonlocal state
            imbalance, state = self.evaluate(unknowns)
            return np.einsum("cij,bcj->bci", inverse, imbalance)

        roots, converged, last_step = iterate(
            chord_step,
            start,
            tolerance=self.tolerance * scale,
            most_steps=_CHORD_STEPS,
            least_steps=least_steps,
            take_last=False,
        )
        needed_newton = ~converged & _finite_rows(nominal)
        if needed_newton.any():
            astray = needed_newton & ~(last_step < _NEAR_ROOT * scale)
            roots = self.newton(np.where(astray[..., None], start, roots), needed_newton)
            state = self.evaluate(roots)[1]
        return roots, state, needed_newton
