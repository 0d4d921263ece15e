"""The error between and beyond a table's drives, from leaving each drive out in turn.

Each drive has its own fit, so leaving one out needs no new fit. Squared errors are those of one real part, for each
channel: a scattered wave or a DC current.
"""

from dataclasses import replace

import numpy as np

from ...engine import Complex, Index, Real
from ..model_error.sizing import States, by_channel
from ..wave_data import real_columns
from . import interpolation
from .evaluation import Evaluator

# These factors on a standard uncertainty were set on the devices of benchmarks/model_error.py.
_MIDWAY = 0.25  # over the error of leaving a drive out, at a corner
_OF_SMOOTH_CURVE = 0.7  # that over again, where longer polynomials do far better than parabolas
_MOSTLY_IN_ONE_PART = 1.2  # a wave errs mostly in its amplitude, or mostly in its phase
_END_STEP = 2.0  # the polynomials of the first and last step have all their other nodes on one side
_OVER_PARABOLAS = 1.6  # the most by which long polynomials are taken to err more than parabolas
_ALL_IN_AMPLITUDE = 2  # on a squared error, which is a mean over two parts, where one of them may hold it all
_CURVING, _MOST_CURVING = 6, 0.3  # a gain that the small-signal line moves by r errs by about 6 r^2, and at most 0.3 r


def _outputs(evaluator: Evaluator, table: list[Real], points: Index, a: Complex) -> Real:
    """(member, output): what the table gives from these of its points alone."""
    response = evaluator.of_points(points, table[1][points])(*(part[None, points] for part in table))(a[None])
    return real_columns([response.b[0]], [response.i_dc[0]])


def _left_out_drives(evaluator: Evaluator, table: list[Real], probes: Complex, noise: Real) -> tuple[Real, Real]:
    """The squared change (point, member, channel) at each point's `probes` when that point is left out.

    Also the share (point, 1, channel) of it that `noise` would explain, which may be above 1. `noise` is the variance
    of the fit at the probes, and zero for padding.
    """
    axis, points = table[1], np.arange(len(table[1]))
    wave_count = probes.shape[-2] * probes.shape[-1]
    squares, shares = np.zeros(noise.shape), np.zeros((len(noise), 1, noise.shape[-1]))
    for point in points if len(points) > 1 else ():
        others = np.delete(points, point)
        with np.errstate(all="ignore"):
            kept, left_out = (_outputs(evaluator, table, nodes, probes[point]) for nodes in (np.array([point]), others))
        squares[point] = by_channel(np.nan_to_num(left_out - kept) ** 2, wave_count)
        nearest = np.clip(axis[point], *interpolation.reach(axis[None, others]))
        nodes, weights = interpolation.weights_at(axis[None, others], nearest, min(evaluator.stencil_size, len(others)))
        nodes, weights = others[nodes.ravel()], weights.ravel()
        # What is interpolated is a wave over the drive, and a current as it is.
        scale = np.where(np.arange(noise.shape[-1]) < wave_count, axis[point] / axis[nodes, None], 1)
        expected = noise[point].sum(axis=0) + weights**2 @ (scale**2 * noise[nodes].sum(axis=1))
        shares[point] = np.minimum(expected / np.maximum(squares[point].sum(axis=0), 1e-200), 1e12)
    return squares, shares


def _probes(states: States, noise: Real) -> tuple[Complex, Real]:
    """The states at their point's mean drive, with a small tone stretched to a real load; and their noise."""
    probes = states.a * (states.drive[:, None] / states.a[..., 0, 0].real)[..., None, None]
    if states.inputs:
        stretch = (states.radii / states.reach)[:, :1]
        harmonic, port = divmod(states.inputs[0], probes.shape[-1])
        probes[..., harmonic, port] += (stretch - 1) * states.offsets[..., 0] * states.drive[:, None]
        distance = np.abs(states.offsets[..., 0]) / states.reach[:, :1]
        noise = noise * (1 + (stretch**2 - 1) * distance**2)[..., None]
    return probes, noise * states.weights[..., None]


def _suddenness(gain: Real, drive: Real) -> Real:
    """(point), from 0 to 1: how far the gain bends more than a smooth rise from the points below would explain.

    A smooth gain departs from a straight line as |A11|^4 at most. More than that is a knee that the drives do not
    resolve, and a long polynomial that fits it does so by chance.
    """
    bend = np.abs(np.diff(np.diff(gain) / np.diff(drive))) * drive[1:-1]
    smooth = np.maximum.accumulate(bend[:-1] / drive[1:-2] ** 4) * drive[2:-1] ** 4
    suddenness = np.zeros(len(drive))
    suddenness[2:-1] = np.clip(2.5 * (1 - (smooth / np.maximum(bend[1:], 1e-100)) ** 2), 0, 1)
    return suddenness


def _likely_squares(states: States, evaluator: Evaluator, table: list[Real], probes: Complex, noise: Real) -> Real:
    """(point, member, channel): the squared error of leaving each point out, without what noise and chance add.

    Long polynomials magnify noise and a sharp corner. So the error is also limited by that of parabolas, which
    stands in for it where noise hides it.
    """
    long, noise_share = _left_out_drives(evaluator, table, probes, noise)
    most = (1 + 2 * noise_share) * long
    parabolas = replace(evaluator, stencil_size=min(evaluator.stencil_size, 3))
    short, noise_share = _left_out_drives(parabolas, table, probes, noise)
    short = np.maximum(1 - 1.5 * noise_share, 0) * short
    squares = np.minimum(most, _OVER_PARABOLAS**2 * short)
    convergence = states.mean(squares) / np.maximum(states.mean(short), 1e-200)
    squares = squares * np.clip(2 * convergence, _OF_SMOOTH_CURVE**2, 1)[:, None]
    at_knee = (
        _ALL_IN_AMPLITUDE * _suddenness(states.largest_wave, states.drive)[:, None, None] * _OVER_PARABOLAS**2 * short
    )
    return states.relative(np.maximum(squares, at_knee))


def _moving_frame_squares(states: States, evaluator: Evaluator, table: list[Real], probes: Complex) -> Real:
    """(step, patch, channel): the squared error midway between two drives, where their loads are not the same.

    A form's circles or knots lie in the frame of each drive's loads, and that frame is interpolated. If it jumps, the
    error does not fall with the step as a smooth curve's does. Interpolating each fit's own values shows its size.
    """
    axis, points = states.drive, np.arange(len(states.drive))
    midway = np.sqrt(axis[:-1] * axis[1:])
    nodes, weights = interpolation.weights_at(axis[None], midway[None], evaluator.stencil_size)
    lower = states.of_nodes(points[:-1])

    def gains(of_points: Index, step: int, drive: float) -> Real:
        with np.errstate(all="ignore"):
            outputs = np.nan_to_num(_outputs(evaluator, table, of_points, probes[step] * drive / axis[step]))
        outputs[:, : 2 * states.wave_count] /= drive
        return outputs

    errors = [
        gains(points, step, drive)
        - np.tensordot(weights[0, step], [gains(np.array([node]), step, axis[node]) for node in nodes[0, step]], axes=1)
        for step, drive in enumerate(midway)
    ]
    return _ALL_IN_AMPLITUDE * lower.by_patch(by_channel(np.square(errors), states.wave_count), lower.reach)


def _small_signal_squares(
    states: States, evaluator: Evaluator, table: list[Real], probes: Complex, left_out: Real
) -> Real:
    """(channel): the squared error of the small-signal limit, from that of leaving the lowest drive out.

    That shows how the line in |A11|^2 curves. It may curve more further down, the more so the steeper it is.
    """
    points, powers = np.arange(len(states.drive)), states.drive**2
    if len(points) < 2:
        return left_out
    second = evaluator.second_node
    third = 1 + evaluator.of_points(points[1:], states.drive[1:]).second_node
    further = min(powers[0] * powers[second] / ((powers[1] - powers[0]) * (powers[third] - powers[0])), 3)
    harmonics, ports = evaluator.shape
    with np.errstate(all="ignore"):
        lowest, halved = (np.nan_to_num(_outputs(evaluator, table, points, probes[0] * size)) for size in (1, 0.5))
    halved[:, : 2 * harmonics * ports] *= 2.0 ** np.repeat(np.arange(1, harmonics + 1), 2 * ports)
    change = states.relative(
        by_channel(((halved - lowest) / 0.75) ** 2, states.wave_count).mean(axis=0) * np.ones((len(points), 1))
    )[0]
    share = min(_CURVING * np.sqrt(2 * change[:ports].max()) / states.largest_wave[0], _MOST_CURVING)
    return _ALL_IN_AMPLITUDE * (further**2 * left_out + share**2 * change)


def interpolation_errors(states: States, evaluator: Evaluator, table: list[Real], noise: Real) -> tuple[Real, Real]:
    """The squares of `ErrorSizes.interpolation` and `ends`, for the nominal coefficients, drives and voltages `table`.

    `noise` (point, member, channel) is the variance that noise gives the fit at each state.
    """
    probes, noise = _probes(states, noise)
    left_out = _likely_squares(states, evaluator, table, probes, noise)
    # Such an error is in proportion to the steps on both sides. An end takes its neighbour's.
    between = states.by_patch(left_out, states.reach)
    between[..., : states.wave_count] *= _MOSTLY_IN_ONE_PART**2
    steps_db = np.diff(20 * np.log10(states.drive))
    if len(steps_db) > 1:
        inner = between[1:-1] * (_MIDWAY / (steps_db[:-1] * steps_db[1:]))[:, None, None] ** 2
        between = np.concatenate([inner[:1] * _END_STEP**2, inner, inner[-1:] * _END_STEP**2])
    elif len(steps_db):
        between = between[[1, 1]] * (_MIDWAY / steps_db**2) ** 2
    if len(steps_db) and evaluator.form.uses_frame:
        of_steps = _moving_frame_squares(states, evaluator, table, probes) / steps_db[:, None, None] ** 4
        on_each_side = np.concatenate([of_steps[:1], of_steps, of_steps[-1:]])
        between = np.maximum(between, np.maximum(on_each_side[:-1], on_each_side[1:]))
    below, above = states.mean(left_out)[[0, -1]]
    return between, np.array([_small_signal_squares(states, evaluator, table, probes, below), above])
