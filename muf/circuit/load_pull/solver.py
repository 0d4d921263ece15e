"""The steady state of a two-port between two tuners, with the drive as one more unknown.

The unknowns (batch, case, unknown) are the real and imaginary parts of the waves incident on the devices, over the
source's amplitude, and then the available power in nepers. Their last equation holds one metric at its target, so a
fixed compression costs no more iterations than a fixed drive. A case that does not converge is NaN.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...engine import Array, Complex, Real, as_pairs, from_pairs, solve
from ...models.protocol import Respond
from ..harmonic_balance import loop_gains_of, near_oscillation, oscillating
from ..metrics import dbm

NEPER_DB = 20 / np.log(10)
_TOLERANCE = 1e-11
_CHORD_STEPS, _NEWTON_STEPS = 16, 25
_MARCH_DB, _BELOW_DB, _MOST_MARCHES = 3.0, 24.0, 30
_BLOCK = 2048  # samples times cases at once, which keeps a model's arrays in the cache


class Bound(NamedTuple):
    """The devices, and the linear network around them, (batch or 1, harmonic, port, port).

    It takes the devices' scattered waves and then the two outer incident ones, to the waves that go the other way.
    """

    devices: Respond
    s: Complex


class State(NamedTuple):
    """The waves (..., case, harmonic, port) at the outer ports and at the devices."""

    a: Complex
    b: Complex
    device_a: Complex
    device_b: Complex
    pdc: Real
    drive_dbm: Real

    @property
    def pin(self) -> Real:
        return np.abs(self.a[..., 0, 0]) ** 2 - np.abs(self.b[..., 0, 0]) ** 2

    @property
    def pout(self) -> Real:
        return np.abs(self.b[..., 0, 1]) ** 2 - np.abs(self.a[..., 0, 1]) ** 2


# Each rises with the drive. A compression is held as the loss, less that at small signal.
HOLDS: dict[str, Callable[[State], Real]] = {
    "drive_dbm": lambda state: state.drive_dbm,
    "pin_dbm": lambda state: dbm(state.pin),
    "pout_dbm": lambda state: dbm(state.pout),
    "compression_db": lambda state: state.drive_dbm - dbm(state.pout),
}


@dataclass(frozen=True, eq=False)
class Start:
    """Unknowns near the solution, and the inverse of the nominal Jacobian (case, unknown, unknown).

    `loop_gains` (case, eigenvalue) are as in `harmonic_balance`: with a real part above 1, the circuit oscillates.
    """

    unknowns: Real
    inverse: Real
    loop_gains: Complex

    def at(self, cases: Array | slice) -> "Start":
        return Start(self.unknowns[:, cases], self.inverse[cases], self.loop_gains[cases])

    @property
    def oscillates(self) -> Array:
        return oscillating(self.loop_gains)


def _loop_gains(jacobian: Real) -> Complex:
    """At a fixed drive."""
    return loop_gains_of(jacobian[..., :-1, :-1])


@dataclass(frozen=True, eq=False)
class Equations:
    """`gamma` is (batch or 1, case, harmonic, 2): the source's and the load's. `target` is (batch or 1, case)."""

    bound: Bound
    gamma: Complex
    hold: str
    target: Real

    def at(self, cases: Array) -> "Equations":
        return replace(self, gamma=self.gamma[:, cases], target=self.target[:, cases])

    def __call__(self, unknowns: Real) -> tuple[Real, State]:
        """The imbalance. `unknowns` may have one more axis in front, for trial values."""
        harmonics, count = self.gamma.shape[-2], self.bound.s.shape[-1] - 2
        drive_dbm = NEPER_DB * unknowns[..., -1] + 30
        amplitude = np.exp(unknowns[..., -1:, None])
        waves = amplitude * from_pairs(unknowns[..., :-1].reshape(*unknowns.shape[:-1], harmonics, count, 2))
        b, pdc = self._devices(waves)
        s = self.bound.s[:, None]
        passed = (s[..., :count] * b[..., None, :]).sum(axis=-1)
        sent = self.gamma * passed[..., count:]
        sent[..., 0, 0] += amplitude[..., 0, 0] * np.sqrt(1 - np.abs(self.gamma[..., 0, 0]) ** 2)
        loop = np.eye(2) - self.gamma[..., None] * s[..., count:, count:]
        determinant = loop[..., 0, 0] * loop[..., 1, 1] - loop[..., 0, 1] * loop[..., 1, 0]
        source = (loop[..., 1, 1] * sent[..., 0] - loop[..., 0, 1] * sent[..., 1]) / determinant
        load = (loop[..., 0, 0] * sent[..., 1] - loop[..., 1, 0] * sent[..., 0]) / determinant
        passed = passed + s[..., count] * source[..., None] + s[..., count + 1] * load[..., None]
        state = State(np.stack([source, load], axis=-1), passed[..., count:], waves, b, pdc, drive_dbm)
        imbalance = as_pairs((waves - passed[..., :count]) / amplitude).reshape(*unknowns.shape[:-1], -1)
        held = (HOLDS[self.hold](state) - self.target) / NEPER_DB
        return np.concatenate([imbalance, held[..., None]], axis=-1), state

    def _devices(self, waves: Complex) -> tuple[Complex, Real]:
        trials = waves.reshape(-1, *waves.shape[-4:]).swapaxes(0, 1)
        found = self.bound.devices(trials.reshape(len(trials), -1, *waves.shape[-2:]))
        pdc = (found.v_dc * found.i_dc).sum(axis=-1).reshape(trials.shape[:3]).swapaxes(0, 1)
        return found.b.reshape(trials.shape).swapaxes(0, 1).reshape(waves.shape), pdc.reshape(waves.shape[:-2])

    def jacobian(self, unknowns: Real) -> Real:
        count = unknowns.shape[-1]
        step = 1e-6 * np.where(np.arange(count) < count - 1, _size(unknowns)[..., None], 1)
        moves = np.concatenate([np.eye(count), -np.eye(count)])[:, None, None] * step
        found = self(unknowns + moves)[0]
        return np.moveaxis(found[:count] - found[count:], 0, -1) / (2 * step[..., None, :])

    def start(self, unknowns: Real) -> Start:
        """From a nominal solution (1, case, unknown)."""
        jacobian = self.jacobian(unknowns)[0]
        inverse = solve(jacobian, np.broadcast_to(np.eye(jacobian.shape[-1]), jacobian.shape))
        return Start(unknowns, inverse, _loop_gains(jacobian))


def _size(unknowns: Real) -> Real:
    return np.maximum(np.abs(unknowns[..., :-1]).max(axis=-1), 1)


def newton(equations: Equations, unknowns: Real, chosen: Array | bool = True, tolerance: float = _TOLERANCE) -> Real:
    """Solve the chosen cases, halving a step that makes the imbalance worse."""
    unknowns = unknowns.copy()
    active = np.asarray(np.isfinite(unknowns).all(axis=-1) & chosen)
    for _ in range(_NEWTON_STEPS):
        if not len(cases := np.flatnonzero(active.any(axis=0))):
            break
        some, old, moving = equations.at(cases), unknowns[:, cases], active[:, cases]
        imbalance = some(old)[0]
        step = np.where(moving[..., None], solve(some.jacobian(old), imbalance[..., None])[..., 0], 0)
        step = step / np.maximum(2 * np.abs(step[..., -1:]), 1)  # a flat compression curve must not throw the drive
        active[:, cases] = moving = np.abs(step).max(axis=-1) > tolerance * _size(old)
        for _ in range(6):
            worse = moving & ~(np.linalg.norm(some(old - step)[0], axis=-1) < np.linalg.norm(imbalance, axis=-1))
            if not worse.any():
                break
            step = np.where(worse[..., None], step / 2, step)
        unknowns[:, cases] = old - step
    return np.where(active[..., None], np.nan, unknowns)


def solve_nominal(equations: Equations, from_dbm: float | None = None) -> Real:
    """Raise the drive until the held metric first passes its target, as a power sweep would, and settle there."""
    cases, harmonics = equations.gamma.shape[1:3]
    count, fixed = equations.bound.s.shape[-1] - 2, equations.hold == "drive_dbm"
    if from_dbm is None:
        from_dbm = float(equations.target.min()) - _BELOW_DB * (2.5 if equations.hold == "pout_dbm" else 1)
    unknowns = np.zeros((1, cases, 2 * harmonics * count + 1))
    unknowns[..., -1] = (from_dbm - 30) / NEPER_DB
    for _ in range(count):  # let the signal reach every device
        unknowns[..., :-1] -= equations(unknowns)[0][..., :-1]
    rising = np.ones((1, cases), bool)
    for level in from_dbm + _MARCH_DB * np.arange(_MOST_MARCHES):
        driven = replace(equations, hold="drive_dbm", target=np.full((1, cases), level))
        unknowns[rising, -1] = (level - 30) / NEPER_DB
        unknowns = newton(driven, unknowns, rising, tolerance=1e-2)
        rising &= np.isfinite(unknowns[..., 0]) & ~(equations(unknowns)[0][..., -1] >= -1e-9 * fixed)
        if not rising.any():
            break
    return newton(equations, np.where(rising[..., None], np.nan, unknowns))


def solve_near(equations: Equations, start: Start, batch: int, least: int = 1) -> tuple[Real, State]:
    """Solve perturbed circuits with the nominal Jacobian, or with their own where that is too slow.

    Each takes at least `least` steps, however small: they may be the whole of a sensitivity.
    """
    cases = len(start.inverse)
    found = [
        _chord(equations.at(block), start.at(block), batch, least)
        for block in np.array_split(np.arange(cases), min(-(-batch * cases // _BLOCK), cases))
    ]
    states = zip(*(state for _, state in found), strict=True)
    return np.concatenate([one for one, _ in found], axis=1), State(*(np.concatenate(one, axis=1) for one in states))


def _chord(equations: Equations, start: Start, batch: int, least: int) -> tuple[Real, State]:
    origin = np.broadcast_to(start.unknowns, (batch, *start.unknowns.shape[1:]))
    unknowns, limit = origin, _TOLERANCE * _size(origin)
    solvable = np.isfinite(limit)
    active, settled = solvable, np.zeros_like(solvable)
    for count in range(_CHORD_STEPS):
        imbalance, state = equations(unknowns)
        step = (imbalance.swapaxes(0, 1) @ start.inverse.swapaxes(-1, -2)).swapaxes(0, 1)
        size = np.abs(step).max(axis=-1)
        settled = settled | (active & (size <= limit) & (count >= least))
        active = active & ~settled & np.isfinite(size)
        if not active.any():
            break
        unknowns = unknowns - np.where(active[..., None], step, 0)
    if (slow := solvable & ~settled).any():
        astray = slow & ~(size < 1e-3 * _size(origin))
        unknowns = newton(equations, np.where(astray[..., None], origin, unknowns), slow)
    doubtful = (slow | near_oscillation(start.loop_gains)) & ~start.oscillates
    if len(cases := np.flatnonzero(doubtful.any(axis=0))):
        gains, lost = _loop_gains(equations.at(cases).jacobian(unknowns[:, cases])), np.zeros_like(doubtful)
        lost[:, cases] = oscillating(gains)
        unknowns = np.where((lost & doubtful)[..., None], np.nan, unknowns)
    if (slow | doubtful).any():
        state = equations(unknowns)[1]
    return unknowns, state
