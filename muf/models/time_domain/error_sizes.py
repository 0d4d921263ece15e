"""The size of a time-domain model's own error, from its linearised fit. Nothing is trained again."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ...engine import Complex, Index, Real
from ..model_error.drive_grid import DriveGrid
from ..model_error.function import ErrorSizes
from ..model_error.scattered import ScatteredFit
from ..model_error.sizing import by_channel, positions_of
from ..tabulated.operating_points import groups_of
from ..wave_data import normalised, real_columns
from .assessment import Assessment
from .evaluation import Evaluator
from .small_signal import Function
from .uncertainty import LinearisedFit, residual_shares

_LEAST_STATES = 20  # at a node
_NOISE_DRAWS = 8
_TERMS = 10  # a network's misfit turns with the load at least as quickly as a cubic's

# These factors on a standard uncertainty were set on the devices of benchmarks/model_error.py.
_MISFIT_FACTOR = 1.25
_HIDDEN_FACTOR = 1.2  # on the noise of a prediction: training stops at a misfit of about that size, which it cannot see
_MIDWAY, _MIDWAY_AT_END = 0.25, 0.05  # on the error of leaving out a drive between two others, and the first or last
_STRAYING_FACTOR = 1.1
_SMALL_SIGNAL_FACTOR = 2.0  # by which the line to the small-signal limit magnifies the error at the lowest drive


def _relative_outputs(function: Function, a: Complex) -> Real:
    """(state, output): the scattered waves over |A11|, and the currents."""
    b, currents = function(a[None])
    return real_columns([b[0] / a[:, :1, :1].real], [currents[0]])


def _change_without(fit: LinearisedFit, residuals: Real, states: Index) -> Real:
    """(set, state, channel): how the predictions of these states change when they all are left out of the fit.

    `residuals` is (set, state, channel), for all states.
    """
    jacobian, gain = (rows[states].reshape(-1, rows.shape[-1]) for rows in (fit.jacobian, fit.gain))
    errors = residuals[:, states].reshape(len(residuals), -1).T
    unit = (1 + 1e-9) * np.eye(min(jacobian.shape))
    if len(jacobian) < jacobian.shape[1]:  # either system gives the same, so the smaller is solved
        change = np.linalg.solve(unit - jacobian @ gain.T, errors) - errors
    else:
        change = jacobian @ np.linalg.solve(unit - gain.T @ jacobian, gain.T @ errors)
    return change.T.reshape(len(residuals), len(states), -1)


@dataclass(frozen=True, eq=False)
class Sizing:
    """Sizes the error from each port's fit, and from the variance (state, channel) that declared noise gives it."""

    assessment: Assessment
    fits: Sequence[LinearisedFit]
    declared_variances: Sequence[Real]

    def _outputs(self, by_port: Sequence[Real]) -> Real:
        """(state, output) in sqrt(W) and A, from each port's scaled values (state, channel)."""
        signals = self.assessment.signals
        return self.assessment.by_output(by_port) * np.array(signals.scales)[signals.outputs]

    @cached_property
    def _shares(self) -> list[tuple[Real, Real]]:
        return list(map(residual_shares, self.fits, self.declared_variances))

    @cached_property
    def _noise(self) -> list[Real]:
        """Each port's standard deviation (state, channel) of a reading's noise, whether or not it was declared."""
        return [
            np.sqrt(declared + (unexplained - smooth) * fit.residuals**2 / (1 - fit.leverage))
            for fit, declared, (unexplained, smooth) in zip(
                self.fits, self.declared_variances, self._shares, strict=True
            )
        ]

    @cached_property
    def _residual_sets(self) -> list[Real]:
        """For each port (set, state, channel): its residuals, and then some that its noise alone would leave."""
        generator, sets = np.random.default_rng(0), []
        for fit, noise in zip(self.fits, self._noise, strict=True):
            draws = noise * generator.standard_normal((_NOISE_DRAWS, *noise.shape))
            draws -= np.tensordot(np.tensordot(draws, fit.gain, 2), fit.jacobian, (1, 2))
            sets.append(np.concatenate([fit.residuals[None], draws]))
        return sets

    def _left_out(self, groups: Sequence[Index], factors: Sequence[float]) -> tuple[Real, Real]:
        """The squared change (state, output) from leaving each group out, times its factor, and what noise gives it."""
        by_port = []
        for fit, residuals in zip(self.fits, self._residual_sets, strict=True):
            changes = np.zeros_like(residuals)
            for states, factor in zip(groups, factors, strict=True):
                changes[:, states] = factor * _change_without(fit, residuals, states)
            by_port.append(changes)
        squares = np.array([self._outputs(changes) for changes in zip(*by_port, strict=True)]) ** 2
        return squares[0], squares[1:].mean(axis=0)

    def _scattered_fit(self, states: Index, inputs: tuple[int, ...], nodes: Real) -> ScatteredFit:
        assessment = self.assessment
        a, b = normalised(assessment.waves.a.nominal.values[states], assessment.waves.b.nominal.values[states])
        smooth_shares = [
            np.divide(smooth, unexplained, out=np.ones_like(smooth), where=unexplained > 0)
            for unexplained, smooth in self._shares
        ]
        return ScatteredFit(
            a,
            b,
            inputs,
            nodes,
            _LEAST_STATES,
            residuals=self._outputs([fit.residuals for fit in self.fits])[states],
            freedom=assessment.by_output([1 - fit.leverage for fit in self.fits])[states],
            noise_variance=self._outputs(list(map(np.sqrt, self.declared_variances)))[states] ** 2,
            smooth_share=assessment.by_output(smooth_shares)[states],
        )

    def _between_drives(self, fit: ScatteredFit, states: Index, grid: DriveGrid, function: Function) -> Real:
        """(node, state, channel): the relative variance midway between the drives of a grid.

        Where the other drives barely fix the weights, a linearised fit without one drive goes far beyond any real one.
        How far the function strays from a smooth curve then limits the error.
        """
        factors = [_MIDWAY_AT_END, *[_MIDWAY] * (len(grid.groups) - 2), _MIDWAY_AT_END]
        squares, noise = self._left_out([states[members] for members in grid.groups], factors)
        straying = by_channel(grid.straying(partial(_relative_outputs, function)), fit.states.wave_count)
        return np.minimum(fit.beyond_noise(squares[states], noise[states]), _STRAYING_FACTOR**2 * straying)

    def _above(self, fit: ScatteredFit, states: Index, function: Function) -> Real:
        """(channel): the relative variance one node above the highest drive, from leaving the highest states out.

        The function's bend there limits it, as its straying does between drives.
        """
        highest = fit.end_states(-1)
        squares, noise = self._left_out([states[highest]], [1.0])
        left_out = fit.beyond_noise(squares[states], noise[states])[-1, highest].mean(axis=0)
        step = fit.nodes[-1] / fit.nodes[-2] if len(fit.nodes) > 1 else 10 ** (1 / 20)
        below, at_top, above = (_relative_outputs(function, fit.a[highest] * step**power) for power in (-1, 0, 1))
        bend = by_channel((below - 2 * at_top + above) ** 2, fit.states.wave_count).mean(axis=0)
        return np.minimum(left_out, _STRAYING_FACTOR**2 * bend)

    def _of_setting(
        self, evaluator: Evaluator, states: Index, setting: dict[str, float], position: float
    ) -> ErrorSizes:
        signals = evaluator.signals
        grid = DriveGrid(normalised(self.assessment.waves.a.nominal.values[states])[0])
        nodes, midway_shares = grid.nodes()
        inputs = tuple(wave for wave in signals.input_waves(evaluator.fundamental) if wave)
        fit = self._scattered_fit(states, inputs, nodes)
        voltages = [signals.voltage(port) for port in signals.supplies]
        function = evaluator.nominal_function(self.assessment.scaled[states].mean(axis=0)[voltages])

        hidden = fit.relative(self._outputs(self._noise)[states] ** 2 * (1 - fit.freedom))
        form, interpolation = _MISFIT_FACTOR**2 * fit.misfit + _HIDDEN_FACTOR**2 * hidden, fit.left_out
        below, above = fit.states.mean(form + interpolation)[[0, -1]]
        if len(grid.groups) > 1:
            between = self._between_drives(fit, states, grid, function) * midway_shares[:, None, None] ** 2
            interpolation = np.maximum(interpolation, between)
        below = _SMALL_SIGNAL_FACTOR**2 * below
        if evaluator.small_signal:
            doubts = _relative_outputs(partial(evaluator.small_signal.doubt, function), fit.a[fit.end_states(0)])
            below = below + by_channel(doubts**2, signals.waves).mean(axis=0)
        ends = np.array([below, above + self._above(fit, states, function)])
        return fit.sizes(setting, position, form=form, interpolation=interpolation, ends=ends, terms=_TERMS)

    def sizes(
        self, evaluators: Sequence[Evaluator], fundamental: Index, steps: dict[str, list[float]]
    ) -> tuple[ErrorSizes, ...]:
        """The sizes at each fundamental, and at each value of the voltages that were set in `steps`.

        `evaluators` has one for each fundamental, and `fundamental` is the position of each state's.
        """
        waves, signals = self.assessment.waves, self.assessment.signals
        labels = {"freq_hz": np.array(signals.fundamentals)[fundamental]}
        for name, values in steps.items():
            volts = waves[name].nominal.values
            labels[name] = np.array(values)[np.abs(volts[:, None] - values).argmin(axis=1)]
        groups = groups_of(labels)
        settings = [{name: float(values[states[0]]) for name, values in labels.items()} for states in groups]
        return tuple(
            self._of_setting(evaluators[fundamental[states[0]]], states, setting, position)
            for states, setting, position in zip(groups, settings, positions_of(settings), strict=True)
        )
