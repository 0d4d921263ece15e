"""Figures of merit of an amplifier, by name, from its steady state. Each is (batch, point, drive)."""

import numpy as np

from ..engine import Array, Complex, Real, nearest_angle
from .steady_state import State

LOSSLESS = 1e-12  # of the incident power; what a reflection of size 1 absorbs by rounding
_MOST_MIRRORED = 0.02  # leaves T less than about 0.1 dB of the available power


def _delivered(towards: Complex, back: Complex) -> Real:
    return np.abs(towards) ** 2 - np.abs(back) ** 2


def dbm(watts: Real) -> Real:
    return 10 * np.log10(watts) + 30


def gain_db(state: State) -> Real:
    return dbm(_delivered(state.b[..., 0, 1], state.a[..., 0, 1])) - state.drive_dbm


def phase_from_lowest_drive(state: State) -> Real:
    """In radians, unwrapped along the drive, passing over drives that have no solution."""
    order = np.argsort(state.drive_dbm, kind="stable")
    b21 = state.b[..., order, 0, 1]
    last_solved = np.maximum.accumulate(np.where(np.isfinite(b21), np.arange(len(order)), 0), axis=-1)
    phase = np.unwrap(np.angle(np.take_along_axis(b21, last_solved, -1) / b21[..., :1]), axis=-1)
    return np.nan_to_num(phase[..., np.argsort(order)])


def powers(state: State, has_dc: bool) -> dict[str, Real]:
    pin, pout = _delivered(state.a[..., 0, 0], state.b[..., 0, 0]), _delivered(state.b[..., 0, 1], state.a[..., 0, 1])
    found = {"pout_dbm": dbm(pout), "pin_dbm": dbm(pin), "gain_db": gain_db(state)}
    found["power_gain_db"] = found["pout_dbm"] - found["pin_dbm"]
    if has_dc:
        pdc = (state.v_dc * state.i_dc).sum(axis=-1)
        found |= {"pdc_w": pdc, "efficiency_pct": 100 * pout / pdc, "pae_pct": 100 * (pout - pin) / pdc}
    return found


def over_sweep(state: State, has_dc: bool, am_pm: Real) -> dict[str, Real]:
    """`am_pm` is the nominal one in radians, for its branch."""
    b21, lowest = state.b[..., 0, 1], np.arange(len(state.drive_dbm)) == state.drive_dbm.argmin()
    turn = np.where(lowest, 0 * np.abs(b21), nearest_angle(b21 / b21[..., lowest], am_pm))
    found = list(powers(state, has_dc).items())
    return dict([*found[:4], ("am_pm_deg", np.rad2deg(turn)), *found[4:]])


def details(state: State) -> dict[str, Real]:
    gain = gain_db(state)
    found = {
        "am_am_db": gain - gain[..., [state.drive_dbm.argmin()]],
        "return_loss_db": -20 * np.log10(np.abs(state.b[..., 0, 0] / state.a[..., 0, 0])),
    }
    watts = _delivered(state.b[..., 1], state.a[..., 1])
    watts = np.where(np.abs(watts) <= LOSSLESS * np.abs(state.b[..., 1]) ** 2, 0, watts)
    return found | {f"h{k + 1}_dbc": 10 * np.log10(watts[..., k] / watts[..., 0]) for k in range(1, watts.shape[-1])}


def at_compression(state: State, has_dc: bool, depths: Real) -> dict[str, Real]:
    """(batch, point), from a state whose drives are the compression points."""
    found = powers(state, has_dc)
    kept = {"in_dbm": state.drive_dbm, "out_dbm": found["pout_dbm"]}
    kept |= {name: found[name] for name in ("efficiency_pct", "pae_pct") if has_dc}
    return {f"p{depth:g}db_{name}": one[..., place] for place, depth in enumerate(depths) for name, one in kept.items()}


def _output(sweep: State, probed: State) -> tuple[Complex, Complex, Complex]:
    """(batch, point), at the lowest drive: B - S A, and S and T in dB = S dA + T conj(dA).

    In `probed`, the load also sends a small wave, at two phases.
    """
    a, b = (one[..., sweep.drive_dbm.argmin(), 0, 1] for one in (sweep.a, sweep.b))
    (a1, a2), (b1, b2) = (np.moveaxis(new[..., 0, 1], -1, 0) - old for new, old in ((probed.a, a), (probed.b, b)))
    area = a1 * a2.conj() - a2 * a1.conj()
    s = (b1 * a2.conj() - b2 * a1.conj()) / area
    return b - s * a, s, (a1 * b2 - a2 * b1) / area


def is_linear(sweep: State, probed: State) -> Array:
    """(batch, point): whether the output is a source with a reflection, as an available power presumes."""
    _, s, t = _output(sweep, probed)
    return np.abs(t) <= _MOST_MIRRORED * (1 - np.abs(s) ** 2)


def available_gain_db(sweep: State, probed: State) -> Real:
    emitted, s, _ = _output(sweep, probed)
    return dbm(np.abs(emitted) ** 2 / (1 - np.abs(s) ** 2)) - sweep.drive_dbm.min()


def impedance(a: Complex, b: Complex, ohms: complex) -> Complex:
    """V/I, for the current that flows with the power wave `a`."""
    return (ohms.conjugate() * a + ohms * b) / (a - b)
