"""The drive at which the gain has fallen by a given depth from its value at the lowest drive.

The sweep only brackets it. Each circuit is then solved at its own compression point, so nothing is interpolated.
"""

from dataclasses import dataclass

import numpy as np

from ..engine import Array, Real
from . import metrics
from .harmonic_balance import Start
from .steady_state import Circuits, State

_STEPS, _TOLERANCE_DB = 50, 1e-10
_BEYOND_DB = 10.0  # how far above the sweep a sample's point is looked for
_LEAST_SECANT_DB = 1e-6


def _brackets(gain_db: Real, drive_dbm: Real, depths: Real) -> tuple[Real, Real, Real, Array]:
    """Where the gain first falls by each depth.

    Returns four arrays (batch, point, depth): the gain that is looked for, the drives below and above its first
    crossing, and whether the sweep reaches it.
    """
    order = np.argsort(drive_dbm)
    drives, gains = np.append(drive_dbm[order], drive_dbm.max() + _BEYOND_DB), gain_db[..., None, order]
    target = gains[..., 0] - depths
    crossed = ~(gains > target[..., None])
    upper = np.where(crossed.any(axis=-1), crossed.argmax(axis=-1), len(order))
    at_upper = np.take_along_axis(gains, np.minimum(upper, len(order) - 1)[..., None], -1)[..., 0]
    target = np.where(np.isnan(at_upper), np.nan, target)  # the point may lie among drives that have no solution
    return target, drives[upper - 1], drives[upper], (upper < len(order)) & np.isfinite(target)


@dataclass(frozen=True, eq=False)
class Compression:
    """The nominal circuit at each (point, depth): its drive, the gain's slope there, and its solution."""

    depths: Real
    drive_dbm: Real
    slope: Real
    start: Start

    @staticmethod
    def of_nominal(circuit: Circuits, sweep: State, depths: Real) -> "Compression":
        """Find the nominal circuit's compression points, from the middle of their brackets."""
        _, low, high, reached = _brackets(metrics.gain_db(sweep), sweep.drive_dbm, depths)
        middle = np.where(reached, (low + high) / 2, np.nan)
        drive = Compression(depths, middle, -np.ones(()), circuit.start(middle)).solve(circuit, sweep).drive_dbm
        start = circuit.start(drive)
        above, below = (metrics.gain_db(circuit.solve(start, drive + step)) for step in (1e-4, -1e-4))
        return Compression(depths, drive, (above - below) / 2e-4, start)

    def solve(self, circuits: Circuits, sweep: State) -> State:
        """The steady state at each circuit's own compression points; NaN where there is none.

        The secant method starts from the nominal drive. Where a step would leave the circuit's bracket, it bisects
        instead.
        """
        target, low, high, _ = _brackets(metrics.gain_db(sweep), sweep.drive_dbm, self.depths)
        drive, slope = np.clip(self.drive_dbm, low, high), self.slope
        excess = metrics.gain_db(circuits.solve(self.start, drive)) - target
        active = np.isfinite(excess)
        for _ in range(_STEPS):  # always one step, however small: it may be the whole of a sensitivity
            low, high = np.where(excess > 0, drive, low), np.where(excess < 0, drive, high)
            step = -excess / slope
            inside = (drive + step >= low) & (drive + step <= high)
            step = np.where(active, np.where(inside, step, (low + high) / 2 - drive), 0)
            drive, before = drive + step, excess
            excess = metrics.gain_db(circuits.solve(self.start, drive)) - target
            slope = np.where(np.abs(step) > _LEAST_SECANT_DB, (excess - before) / step, slope)
            active = active & (np.abs(excess) > _TOLERANCE_DB)
            if not active.any():
                break
        return circuits.solve(self.start, np.where(np.abs(excess) <= _TOLERANCE_DB, drive, np.nan))
