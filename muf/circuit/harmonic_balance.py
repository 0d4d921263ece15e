"""Harmonic balance on waves, for a batch of circuits at once.

The unknowns are the waves incident on the devices, (batch, case, harmonic, device port). Newton's method works on
their real and imaginary parts, since models depend on conj(A). A case stops changing once it has converged, so its
answer does not depend on what else is in the batch. A case that does not converge is NaN.

So is one that oscillates. The Jacobian is 1 - L, where L takes a small change of the waves once round the circuit.
Where an eigenvalue of L has a real part above 1, a change grows whether the loop delays it or smooths it.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..engine import Array, Complex, Real, as_pairs, from_pairs, solve
from ..models.protocol import Respond, Response
from .network import Embedding

_TOLERANCE = 1e-12  # of the largest wave
_LEAST_WAVE = 1e-30  # so that devices which no signal reaches still have a step and a tolerance
_CHORD_STEPS, _NEWTON_STEPS = 20, 25
_SOURCE_STEPS = np.geomspace(1 / 32, 1, 6), np.geomspace(1 / 1000, 1, 60)


@dataclass(frozen=True, eq=False)
class Start:
    """The nominal solution (case, harmonic, device port), and the inverse of its Jacobian (case, unknown, unknown).

    `loop_gains` (case, unknown) are the eigenvalues of L, also for a case that is NaN because it oscillates.
    """

    waves: Complex
    inverse: Real
    loop_gains: Complex

    @property
    def oscillates(self) -> Array:
        return oscillating(self.loop_gains)


def oscillating(loop_gains: Complex) -> Array:
    return np.asarray((loop_gains.real > 1).any(axis=-1))


def near_oscillation(loop_gains: Complex) -> Array:
    """Elsewhere, a perturbed circuit that oscillates is too far off to converge with the nominal Jacobian."""
    return np.asarray(((1 - loop_gains).real < 0.5 * np.abs(1 - loop_gains)).any(axis=-1))


def _reals(waves: Complex) -> Real:
    return as_pairs(waves).reshape(*waves.shape[:-2], -1)


def _waves(reals: Real, like: Complex) -> Complex:
    return from_pairs(reals.reshape(*reals.shape[:-1], *like.shape[-2:], 2))


def _largest(waves: Complex) -> Real:
    return np.abs(waves).max(axis=(-2, -1), initial=_LEAST_WAVE)


def _imbalance(devices: Respond, embedding: Embedding, waves: Complex) -> Complex:
    return waves - embedding.incident(devices(waves).b)


def _jacobian(devices: Respond, embedding: Embedding, waves: Complex) -> Real:
    """By central differences. The trial waves of each case ride along as further cases."""
    batch, cases, count = *waves.shape[:2], 2 * waves.shape[-2] * waves.shape[-1]
    step = 1e-6 * _largest(waves)
    moves = step[..., None, None] * _waves(np.concatenate([np.eye(count), -np.eye(count)]), waves)[:, None, None]
    trials = waves + moves
    scattered = devices(trials.swapaxes(0, 1).reshape(batch, -1, *waves.shape[2:])).b
    found = _reals(trials - embedding.incident(scattered.reshape(batch, -1, cases, *waves.shape[2:]).swapaxes(0, 1)))
    return np.moveaxis(found[:count] - found[count:], 0, -1) / (2 * step[..., None, None])


def _newton(devices: Respond, embedding: Embedding, waves: Complex, active: Array) -> Complex:
    """Solve the active cases, halving a step that makes the imbalance worse."""
    imbalance = _imbalance(devices, embedding, waves)
    for _ in range(_NEWTON_STEPS):
        if not active.any():
            break
        step = _waves(solve(_jacobian(devices, embedding, waves), _reals(imbalance)[..., None])[..., 0], waves)
        step = np.where(active[..., None, None], step, 0)
        active = active & (_largest(step) > _TOLERANCE * _largest(waves))
        before = np.linalg.norm(_reals(imbalance), axis=-1)
        for _ in range(8):
            moved = waves - step
            imbalance = _imbalance(devices, embedding, moved)
            worse = active & ~(np.linalg.norm(_reals(imbalance), axis=-1) < before)
            if not worse.any():
                break
            step = np.where(worse[..., None, None], step / 2, step)
        waves = moved
    return np.where(active[..., None, None], np.nan, waves)


def loop_gains_of(jacobian: Real, wanted: Array | bool = True) -> Complex:
    gains = np.full(jacobian.shape[:-1], np.nan, complex)
    chosen = wanted & np.isfinite(jacobian).all(axis=(-2, -1))
    gains[chosen] = 1 - np.linalg.eigvals(jacobian[chosen])
    return gains


def solve_nominal(devices: Respond, embedding: Embedding) -> Start:
    """Raise the sources from a small signal, so that the solution is the one that a power sweep would reach."""
    solution = np.full((1, *embedding.drive.shape[-3:]), np.nan, complex)
    if not solution.size:
        return Start(solution[0], np.zeros((solution.shape[1], 0, 0)), np.zeros((solution.shape[1], 0), complex))
    for levels in _SOURCE_STEPS:
        open_cases = ~np.isfinite(_largest(solution))
        if not open_cases.any():
            break
        waves = np.zeros_like(solution)
        weak = replace(embedding, drive=embedding.drive * levels[0])
        for _ in range(waves.shape[-1]):  # let the signal reach every device
            waves = weak.incident(devices(waves).b)
        for level, previous in zip(levels, [levels[0], *levels], strict=False):
            scaled = replace(embedding, drive=embedding.drive * level)
            waves = _newton(devices, scaled, waves * (level / previous), open_cases)
        solution = np.where(open_cases[..., None, None], waves, solution)
    jacobian = _jacobian(devices, embedding, solution)[0]
    inverse = solve(jacobian, np.broadcast_to(np.eye(jacobian.shape[-1]), jacobian.shape))
    start = Start(solution[0], inverse, loop_gains_of(jacobian))
    return replace(start, waves=np.where(start.oscillates[:, None, None], np.nan, start.waves))


def solve_near(devices: Respond, embedding: Embedding, start: Start, batch: int) -> Response:
    """Solve perturbed circuits from the nominal solution: with its Jacobian, or their own if that is too slow."""
    waves = origin = np.broadcast_to(start.waves, (batch, *start.waves.shape))
    if not waves.size:
        return devices(waves)
    limit = _TOLERANCE * _largest(start.waves)
    solvable = np.broadcast_to(np.isfinite(limit), waves.shape[:2])
    active, settled = solvable, np.zeros(waves.shape[:2], bool)
    for count in range(_CHORD_STEPS):
        response = devices(waves)
        imbalance = _reals(waves - embedding.incident(response.b))
        step = _waves(np.einsum("cij,bcj->bci", start.inverse, imbalance), waves)
        size = _largest(step)
        if count:  # always one step, however small: it may be the whole of a sensitivity
            settled = settled | (active & (size <= limit))
        active = active & ~settled & np.isfinite(size)
        if not active.any():
            break
        waves = waves - np.where(active[..., None, None], step, 0)
    slow = solvable & ~settled
    if slow.any():
        waves = _newton(devices, embedding, np.where(slow[..., None, None], origin, waves), slow)
    doubtful = slow | (solvable & near_oscillation(start.loop_gains))
    if doubtful.any():
        oscillates = oscillating(loop_gains_of(_jacobian(devices, embedding, waves), doubtful))
        response = devices(np.where(oscillates[..., None, None], np.nan, waves))
    return response
