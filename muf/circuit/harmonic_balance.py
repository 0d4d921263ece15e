"""Harmonic balance on waves, for a batch of circuits at once.

The unknowns are the waves incident on the devices, (batch, case, harmonic, device port). Newton's method works on
their real and imaginary parts, since models depend on conj(A). A case stops changing once it has converged, so its
answer does not depend on what else is in the batch. A case that does not converge is NaN.

So is one that oscillates. The Jacobian is 1 - L, where L takes a small change of the waves once round the circuit.
Where an eigenvalue of L has a real part above 1, a change grows whether the loop delays it or smooths it.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..engine import Array, Complex, EquationSystem, Real, as_pairs, from_pairs
from ..models.protocol import Respond, Response
from .network import Embedding

_TOLERANCE = 1e-12  # of the largest wave
_LEAST_WAVE = 1e-30  # so that devices which no signal reaches still have a step and a tolerance
# The source's amplitude is raised in these shares of its value: in coarse steps, or in fine ones where that fails.
_SOURCE_STEPS = np.geomspace(1 / 32, 1, 6), np.geomspace(1 / 1000, 1, 60)


@dataclass(frozen=True, eq=False)
class Start:
    """The nominal solution, from which perturbed circuits start.

    `waves` is (case, harmonic, device port), and `inverse` (case, unknown, unknown) is the inverse of the Jacobian.
    `loop_gains` (case, unknown) are the eigenvalues of L, also for a case that is NaN because it oscillates.
    """

    waves: Complex
    inverse: Real
    loop_gains: Complex

    @property
    def oscillates(self) -> Array:
        return oscillating(self.loop_gains)


def oscillating(loop_gains: Complex) -> Array:
    """Whether any loop gain, along the last axis, has a real part above 1."""
    return np.asarray((loop_gains.real > 1).any(axis=-1))


def near_oscillation(loop_gains: Complex) -> Array:
    """Whether a perturbed copy of each case has to be tested for oscillation.

    In other cases, a perturbed circuit that oscillates is too far off to converge with the nominal Jacobian.
    """
    return np.asarray(((1 - loop_gains).real < 0.5 * np.abs(1 - loop_gains)).any(axis=-1))


def _reals(waves: Complex) -> Real:
    return as_pairs(waves).reshape(*waves.shape[:-2], -1)


def _waves(reals: Real, like: Complex) -> Complex:
    return from_pairs(reals.reshape(*reals.shape[:-1], *like.shape[-2:], 2))


def _balance(devices: Respond, embedding: Embedding) -> EquationSystem[Response]:
    """The equations A = (what the embedding returns for the devices' response to A), in the reals of A."""

    def evaluate(unknowns: Real) -> tuple[Real, Response]:
        waves = _waves(unknowns, embedding.drive)
        response = respond_to_trials(devices, waves)
        return _reals(waves - embedding.incident(response.b)), response

    def largest_wave(unknowns: Real) -> Real:
        return np.abs(_waves(unknowns, embedding.drive)).max(axis=(-2, -1), initial=_LEAST_WAVE)[..., None]

    return EquationSystem(evaluate, largest_wave, _TOLERANCE)


def respond_to_trials(devices: Respond, waves: Complex) -> Response:
    """The response to waves (batch, case, harmonic, port), which may have an axis of trial values in front.

    Models know no such axis, so the trials go to them as further cases.
    """
    if waves.ndim == 4:
        return devices(waves)
    trials, batch, cases = waves.shape[:3]
    response = devices(waves.swapaxes(0, 1).reshape(batch, trials * cases, *waves.shape[3:]))
    parts: list[Array] = [part.reshape(batch, trials, cases, *part.shape[2:]).swapaxes(0, 1) for part in response]
    return Response(*parts)


def loop_gains_of(jacobian: Real, wanted: Array | bool = True) -> Complex:
    """The eigenvalues of L, from the Jacobian 1 - L. They are NaN where they are not wanted, or not defined."""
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
        unsolved = ~np.isfinite(solution).all(axis=(-2, -1))
        if not unsolved.any():
            break
        waves = np.zeros_like(solution)
        weak = replace(embedding, drive=embedding.drive * levels[0])
        for _ in range(waves.shape[-1]):  # let the signal reach every device
            waves = weak.incident(devices(waves).b)
        for level, previous in zip(levels, [levels[0], *levels], strict=False):
            scaled = replace(embedding, drive=embedding.drive * level)
            guess = _reals(waves * (level / previous))
            waves = _waves(_balance(devices, scaled).newton(guess, unsolved), waves)
        solution = np.where(unsolved[..., None, None], waves, solution)
    jacobian, inverse = _balance(devices, embedding).linearise(_reals(solution))
    start = Start(solution[0], inverse, loop_gains_of(jacobian))
    return replace(start, waves=np.where(start.oscillates[:, None, None], np.nan, start.waves))


def solve_near(devices: Respond, embedding: Embedding, start: Start, batch: int) -> Response:
    """Solve a batch of perturbed circuits from the nominal solution, and give their devices' response."""
    if not start.waves.size:
        return devices(np.broadcast_to(start.waves, (batch, *start.waves.shape)))
    balance = _balance(devices, embedding)
    unknowns, response, needed_newton = balance.solve_near(_reals(start.waves[None]), start.inverse, batch)
    may_oscillate = needed_newton | (near_oscillation(start.loop_gains) & ~start.oscillates)
    if may_oscillate.any():
        oscillates = oscillating(loop_gains_of(balance.jacobian(unknowns), may_oscillate))
        if oscillates.any():
            response = balance.evaluate(np.where(oscillates[..., None], np.nan, unknowns))[1]
    return response
