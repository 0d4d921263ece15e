"""The size of the error of a model that is fitted to all its drives at once, so that it has no table of them.

Each of its nodes has the states near its drive, so that neighbouring nodes share states.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...engine import Complex, Index, Real
from .function import ErrorSizes
from .sizing import States, by_channel


def unfittable_squares(rows: Real, errors: Real) -> Real:
    """The squared errors that the best smooth step would leave on new states, by generalised cross-validation.

    `rows` (reading, weight) is the Jacobian. Ridge steps of twelve strengths are tried, and so is no step.
    """
    curvatures, axes = np.linalg.eigh(rows.T @ rows)
    useful = curvatures > 1e-12 * curvatures[-1]
    curvatures, axes = curvatures[useful], axes[:, useful]
    damped = curvatures + curvatures[-1] * np.geomspace(1e-10, 10, 12)[:, None]
    spare_share = 1 - (curvatures / damped).sum(axis=1, keepdims=True) / len(errors)
    residuals = errors - (errors @ rows @ axes / damped) @ axes.T @ rows.T
    usable = spare_share[:, 0] > 0.3
    squares = np.vstack([errors, residuals[usable] / spare_share[usable]]) ** 2
    return squares[squares.sum(axis=1).argmin()]


def _weights(drive: Real, nodes: Real, least_states: int) -> Real:
    """(node, state): each state's weight, which falls to zero at the next node, or further on where states are few."""
    if len(nodes) == 1:
        return np.ones((1, len(drive)))
    distances = np.abs(np.log(drive / nodes[:, None]))
    widths = np.maximum(1.5 * np.sort(distances)[:, min(least_states, len(drive)) - 1], np.gradient(np.log(nodes)))
    return np.maximum(1 - distances / widths[:, None], 0)


@dataclass(frozen=True, eq=False)
class ScatteredFit:
    """What a fit leaves over at the states of one fundamental and bias. The last four arrays are (state, output).

    a, b: (state, harmonic, port), the phase-normalised waves.
    inputs: as in `ErrorSizes`.
    nodes: the values of |A11| at which sizes are wanted, rising.
    least_states: the fewest states from which a node's size is found.
    freedom: one less each reading's leverage.
    noise_variance: what the known noise gives one reading's departure from the true function.
    smooth_share: of what that noise does not explain, the share that is a function of the inputs. The rest is noise.
    """

    a: Complex
    b: Complex
    inputs: tuple[int, ...]
    nodes: Real
    least_states: int
    residuals: Real
    freedom: Real
    noise_variance: Real
    smooth_share: Real

    @cached_property
    def states(self) -> States:
        drive = self.a[:, 0, 0].real
        weights = _weights(drive, self.nodes, self.least_states)
        largest_wave = weights @ np.maximum(np.abs(self.b[:, 0]).max(axis=-1) / drive, 1) / weights.sum(axis=1)
        a = np.broadcast_to(self.a, (len(weights), *self.a.shape))
        return States(a, weights, self.nodes, self.inputs, largest_wave)

    def relative(self, variances: Real) -> Real:
        """(node, state, channel) from variances (state, output), with those of the waves over the state's |A11|^2."""
        channels = by_channel(variances, self.states.wave_count)
        is_wave = np.arange(channels.shape[-1]) < self.states.wave_count
        channels = channels / np.where(is_wave, self.a[:, :1, 0].real ** 2, 1)
        return np.broadcast_to(channels, (len(self.states.drive), *channels.shape))

    @property
    def chance(self) -> Real:
        """(node): the relative standard deviation of a mean square of noise. Noise can hide a misfit of that share."""
        weights = self.states.weights
        return np.sqrt(2 * (weights**2).sum(axis=1)) / weights.sum(axis=1)

    def beyond_noise(self, squares: Real, noise: Real) -> Real:
        """(node, state, channel): the relative `squares`, less the share that the variance `noise` may explain.

        Both are (state, output).
        """
        squares = self.relative(squares)
        explained = self.states.mean(self.relative(noise)) * (1 + self.chance[:, None])
        return squares * np.maximum(1 - explained / np.maximum(self.states.mean(squares), 1e-200), 0)[:, None]

    @cached_property
    def misfit(self) -> Real:
        """(node, state, channel): the relative square of the form's error at each state."""
        squares = self.residuals**2 / self.freedom * self.smooth_share
        return self.beyond_noise(squares, self.noise_variance * self.smooth_share)

    @cached_property
    def left_out(self) -> Real:
        """(node, state, channel): what that square gains where the state is left out of the fit."""
        return self.misfit * (1 / by_channel(self.freedom, self.states.wave_count) - 1)

    def end_states(self, end: int) -> Index:
        """The states nearest to the lowest drive, for `end` 0, or to the highest, for -1."""
        weights = self.states.weights[end]
        return np.flatnonzero(weights > 0.5 * weights.max())

    def sizes(
        self, setting: Mapping[str, Any], position: float, *, form: Real, interpolation: Real, ends: Real, terms: int
    ) -> ErrorSizes:
        """The table of sizes, from relative variances: (node, state, channel), and for `ends` (2, channel)."""
        states = self.states
        at_rim = (np.abs(states.offsets) / states.reach[:, None]) ** 4 * states.weights[..., None]
        at_rim /= np.maximum(at_rim.sum(axis=1, keepdims=True), 1e-300)
        return states.sizes(
            setting,
            position,
            form=states.by_patch(form, states.radii),
            misfits=np.broadcast_to(self.residuals, (len(states.drive), *self.residuals.shape)),
            growth=np.einsum("nsi,nsc->nic", at_rim, form + interpolation),
            terms=terms,
            interpolation=states.by_patch(interpolation, states.radii),
            ends=ends,
            tabulated=False,
        )
