"""Figures of merit of an amplifier, from the waves at its outer ports."""

import numpy as np

from ..engine.arithmetic import nearest_angle
from ..engine.arrays import Complex, Real
from ..rf.matrices import stacked

RF_METRICS = ("pout_dbm", "pin_dbm", "gain_db", "power_gain_db", "am_pm_deg")
DC_METRICS = ("pdc_w", "efficiency_pct", "pae_pct")


def phase_from_lowest_drive(b21: Complex, drive_dbm: Real) -> Real:
    """In radians, unwrapped along the last axis, which is the drive's."""
    order = np.argsort(drive_dbm, kind="stable")
    phase = np.unwrap(np.angle(b21[..., order] / b21[..., order[:1]]), axis=-1)
    return phase[..., np.argsort(order)]


def amplifier_metrics(a: Complex, b: Complex, pdc: Real | None, drive_dbm: Real, am_pm: Real) -> Real:
    """(..., drive, metric), from waves (..., drive, harmonic, port). `am_pm` is the nominal one, for its branch."""
    pin = np.abs(a[..., 0, 0]) ** 2 - np.abs(b[..., 0, 0]) ** 2
    pout = np.abs(b[..., 0, 1]) ** 2 - np.abs(a[..., 0, 1]) ** 2
    pin_dbm, pout_dbm = 10 * np.log10(pin) + 30, 10 * np.log10(pout) + 30
    b21 = b[..., 0, 1]
    lowest = np.arange(len(drive_dbm)) == drive_dbm.argmin()
    turn = np.where(lowest, 0 * np.abs(b21), nearest_angle(b21 / b21[..., lowest], am_pm))
    found = [pout_dbm, pin_dbm, pout_dbm - drive_dbm, pout_dbm - pin_dbm, np.rad2deg(turn)]
    if pdc is not None:
        found += [pdc, 100 * pout / pdc, 100 * (pout - pin) / pdc]
    return stacked(*found)
