"""The incident waves that a fit has seen: at each drive, the convex outline of each wave over |A11|."""

from collections.abc import Sequence

import numpy as np

from ..engine import Array, Complex, Real
from ..rf.power import dbm_from_wave
from .wave_data import suffixes

_DIRECTIONS = np.exp(2j * np.pi * np.arange(24) / 24)
_MARGIN = 0.06  # of the outline's radius, so that the circle through a ring of 12 loads is inside
_NOTICED = 0.01  # of the largest wave


def _projections(a: Complex) -> Real:
    """(..., wave, direction), from phase-normalised waves."""
    flat = a.reshape(*a.shape[:-2], -1)
    drive = flat[..., :1].real
    return ((flat / np.where(drive > 0, drive, np.inf))[..., None] * _DIRECTIONS.conj()).real


def outlines(a: Complex) -> Real:
    """(point, wave, direction): how far the states (point, member, harmonic, port) reach."""
    return _projections(a).max(axis=1)


def outside_range(axis: Real, a: Complex) -> list[tuple[Array, str]]:
    drive = np.abs(a[:, 0, 0])
    outside = (drive < axis[0] * 0.999) | (drive > axis[-1] * 1.001)
    if not outside.any():
        return []
    with np.errstate(divide="ignore"):
        low, high, least, most = dbm_from_wave([axis[0], axis[-1], drive[outside].min(), drive[outside].max()])
    found = f"{least:.2f} dBm" if most - least < 0.005 else f"{least:.2f} to {most:.2f} dBm"
    return [(outside, f"|A11| is {found}, outside the fitted range of {low:.2f} to {high:.2f} dBm")]


def outside_outlines(axis: Real, known: Real, inputs: Sequence[str], a: Complex, b: Complex) -> list[tuple[Array, str]]:
    """For phase-normalised waves (case, harmonic, port)."""
    drive = a[:, 0, 0].real
    shares = np.column_stack([np.interp(drive, axis, unit) for unit in np.eye(len(axis))])
    reach = np.tensordot(shares, known, 1)
    beyond, radius = (_projections(a) - reach).max(axis=-1), reach.mean(axis=-1)
    large = np.maximum(drive, np.abs(b[:, 0]).max(axis=-1))
    sizes, found = np.abs(a).reshape(len(a), -1), []
    for place, suffix in list(enumerate(suffixes(*a.shape[1:])))[1:]:
        name = f"A{suffix}"
        if name in inputs and (outside := beyond[:, place] > _MARGIN * radius[:, place]).any():
            worst = int(np.where(outside, beyond[:, place], -np.inf).argmax())
            along, own = _projections(a[worst])[place], reach[worst, place]
            way = int((along - own).argmax())
            problem = f"{name}/|A11| reaches {along[way]:.3g} towards {np.angle(_DIRECTIONS[way], deg=True):.0f} deg"
            ends = f"{-own[way - len(own) // 2]:.3g} to {own[way]:.3g}"
            found.append((outside, f"{problem}, outside the fitted region, which spans {ends} along that line"))
        elif name not in inputs and (outside := beyond[:, place] * drive > _NOTICED * large).any():
            most, seen = ((one / large)[outside].max() for one in (sizes[:, place], reach[:, place].max(-1) * drive))
            problem = f"{name} is not an input of the model, so its effect is missing: it reaches {most:.2g}"
            found.append((outside, f"{problem} of the largest wave, against 0 to {abs(seen):.2g} in the fit"))
    return found
