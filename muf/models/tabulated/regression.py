"""The nominal fit that all tabulated families share: each operating point by least squares, at its mean drive.

A family brings a `Form`, and a `Solver` if least squares on the form's columns is not what it wants. `drive_table`
then adds the uncertainty.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ...engine import Array, Real, solve_whitened, whitener
from . import drift
from .forms import Form, as_channels, as_outputs
from .measurements import Measurements
from .residual_scatter import LEAST_FREEDOM


@dataclass(frozen=True, eq=False)
class Solver:
    """A way to find coefficients, and its derivatives at the nominal fit.

    solve: takes weighted columns (..., point, member, column) and outputs (..., point, member, output), and gives the
        coefficients (..., point, term, output).
    gain: (point, channel, term, member), takes a change of the outputs to that of the coefficients.
    jacobian: (point, channel, member, term), takes a change of the coefficients to that of the fitted values.

    The axis of channels has length 1 where they are all alike.
    """

    solve: Callable[[Real, Real], Real]
    gain: Array
    jacobian: Array


# From the nominal weighted columns and outputs.
MakeSolver = Callable[[Real, Real], Solver]


def _solve(whitening: Real, columns: Real, outputs: Real) -> Real:
    return solve_whitened(columns, outputs, whitening)


def least_squares(columns: Real, outputs: Real) -> Solver:
    """Plain least squares. Perturbed fits are preconditioned with the nominal factorisation."""
    whitening = whitener(columns)
    gain = whitening @ (columns @ whitening).swapaxes(-1, -2)
    return Solver(partial(_solve, whitening), gain[:, None], columns[:, None])


@dataclass(frozen=True, eq=False)
class NominalFit:
    """A form's coefficients (point, term, output), fitted to the nominal readings.

    chords: what gives each point's slopes. The list is empty where the drive does not move within the points.
    slopes: (point, member, output), the d(output)/d|A11| along which each state was moved to its point's mean drive.
    outputs: (point, member, output), the weighted readings after that move.
    """

    data: Measurements
    form: Form
    chords: list[drift.Chord]
    solver: Solver
    slopes: Real
    outputs: Real
    coefficients: Real

    @cached_property
    def residuals(self) -> Real:
        """(point, member, output): the readings less the fitted values."""
        return self.outputs - self.form.value(self.data.design(self.form), self.coefficients, self.data.wave_count)

    @cached_property
    def freedom(self) -> Real:
        """(point, member, output): one less each state's leverage. A residual over this is its leave-one-out error."""
        leverage = np.einsum("pcmt,pctm->pmc", self.solver.jacobian, self.solver.gain).real
        by_channel = np.broadcast_to(leverage, as_channels(self.outputs, self.data.wave_count).shape)
        return 1 - as_outputs(by_channel * (1 + 1j), self.data.wave_count)

    def held_out_error(self) -> Real:
        """(channel): the NMSE of states left out in turn. It is infinite if a point has too few to spare.

        It is the geometric mean over the points, or the noise of the lowest drive would hide all the others.
        """

        def sum_of_squares(values: Real) -> Real:
            return (np.abs(as_channels(values, self.data.wave_count)) ** 2).sum(axis=1)

        errors = sum_of_squares(self.residuals / np.maximum(self.freedom, LEAST_FREEDOM))
        by_point = errors / np.maximum(sum_of_squares(self.outputs), 1e-300)
        nmse = np.exp(np.log(np.maximum(by_point, 1e-24)).mean(axis=0))
        spare = (self.freedom > LEAST_FREEDOM) | (self.data.points.weights == 0)[..., None]
        return nmse if (spare.mean(axis=1) > 0.8).all() else nmse + np.inf


def _fit_with_slopes(
    data: Measurements, form: Form, make_solver: MakeSolver, chords: list[drift.Chord]
) -> NominalFit | None:
    """Fit, move the states along the fit's slopes, and fit again until that converges. None if it does not."""
    weights = data.points.weights[..., None]
    columns = data.design(form)
    drive_offsets = data.drive_offsets[..., None]
    slopes = np.zeros(data.outputs.shape)
    outputs = data.outputs * weights
    solver = make_solver(columns, outputs)
    coefficients = solver.solve(columns, outputs)
    sizes = np.abs(outputs).max(axis=(0, 1)) + 1e-9 * np.abs(outputs).max()
    changes = [0.0]
    for passes in range(1, drift.MOST_PASSES if chords else 0):
        previous = outputs
        slopes = np.array([chord.slopes(coefficients[chord.nodes]) for chord in chords])
        outputs = (data.outputs - drive_offsets * slopes) * weights
        if not form.linear:
            solver = make_solver(columns, outputs)
        coefficients = solver.solve(columns, outputs)
        changes.append(float((np.abs(outputs - previous) / sizes).max()))
        tolerance = max(1e-5 * changes[1], 1e-11) if passes > 3 else 1e-11
        if not changes[-1] > tolerance:
            break
    if changes[-1] > max(1e-2 * max(changes[:2]), 1e-11):
        return None
    return NominalFit(data, form, chords, solver, slopes, outputs, coefficients)


def fit_nominal(data: Measurements, form: Form, make_solver: MakeSolver = least_squares) -> NominalFit:
    """Fit the form at each operating point.

    On a mismatched bench the load moves |A11| within a point. That is taken out along the fit's slope in drive, from
    the closest neighbours with which it converges.
    """
    relative_offsets = np.abs(data.drive_offsets) / data.points.drive[:, None]
    for stencil in drift.STENCILS:
        chords = drift.chords(data, form, *stencil) if relative_offsets.max() > 1e-12 else []
        if fit := _fit_with_slopes(data, form, make_solver, chords):
            return fit
    reason = (
        f"|A11| moves by up to {20 * np.log10(1 + relative_offsets.max()):.1f} dB within it, too far beside the steps "
        "of the drive to be corrected for. Level the drive, take steps further apart, or check group_by"
    )
    raise data.refusal("a model", int(relative_offsets.max(axis=1).argmax()), reason)
