"""How well a three-port fit predicts each state that it leaves out, and how far single states scatter about it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...engine import FIT_ORIGIN, Array, Complex, Quantity, Real, coverage_factor, current_settings
from ...rf.waves import Waves
from ..tabulated.residual_scatter import LEAST_FREEDOM
from ..validation import Validation, output_names, summarise
from . import noise as noises
from .equations import reals
from .joint import Fit


@dataclass(frozen=True, eq=False)
class LeftOut:
    """Arrays of (state, output), for the states that were used.

    errors, half_widths: those of the prediction by a fit without that state; NaN where there is none.
    unexplained: the standard deviation of one state that the declared uncertainties do not explain.
    """

    readings: Real
    errors: Real
    half_widths: Real
    unexplained: Real

    def beside(self, other: "LeftOut") -> "LeftOut":
        return LeftOut(*map(np.hstack, zip(vars(self).values(), vars(other).values(), strict=True)))


def _own_size(fitted: Quantity, name: str) -> float:
    return next((one.size for one in fitted.mechanisms if (one.name, one.origin) == (name, FIT_ORIGIN)), 0.0)


def _factor(dof: float) -> Array:
    return coverage_factor(current_settings().coverage, np.array(float(dof)))


def of_waves(name: str, fit: Fit, parameters: Quantity) -> LeftOut:
    white, spread = fit.white[fit.used], fit.spread[fit.used]
    testable = np.linalg.eigvalsh(spread)[:, :1, None] > LEAST_FREEDOM
    back = np.where(testable, np.linalg.inv(spread @ white), np.nan)
    variance = np.diagonal(back @ spread @ back.swapaxes(1, 2), axis1=1, axis2=2)
    half = _factor(np.inf if fit.noise.explained else max(fit.dof - 4, 1)) * np.sqrt(variance)
    added = noises.of_residuals(fit.noise.added + fit.noise.declared * fit.noise.explained, fit.slopes[1])[fit.used]
    share = np.trace(white @ added @ white.swapaxes(1, 2), axis1=1, axis2=2).mean() / 4
    unexplained = _own_size(parameters, name) * np.sqrt(np.diagonal(added, axis1=1, axis2=2) / share)
    return LeftOut(reals(fit.sweeps.b[fit.used]), (back @ fit.errors[fit.used, :, None])[..., 0], half, unexplained)


def of_currents(names: Sequence[str], coefficients: Quantity, readings: Real, residuals: Real, free: Real) -> LeftOut:
    """`free` (state, 1) is one less each state's leverage."""
    dof = max(len(readings) - len(coefficients), 1)
    free = np.where(free > LEAST_FREEDOM, free, np.nan)
    others = np.maximum((residuals**2).sum(axis=0) - residuals**2 / free, 0) / max(dof - 1, 1)
    unexplained = np.tile([_own_size(coefficients, name) for name in names], (len(readings), 1))
    return LeftOut(readings, residuals / free, _factor(max(dof - 1, 1)) * np.sqrt(others / free), unexplained)


def summary(waves: Waves, parts: Sequence[LeftOut], states: Complex) -> Validation | None:
    """`states` is (state, 4): a1, a2, b1 and b2 of all the parts in turn."""
    readings, errors, half, _ = map(np.vstack, zip(*(vars(one).values() for one in parts), strict=True))
    if not (kept := np.isfinite(errors).all(axis=1)).any():
        return None
    names = output_names(1, 2, [] if waves.i_dc is None else waves.i_dc.coords["supply"].values.tolist())
    a, b, method = states[kept, None, :2], states[kept, None, 2:], "each state, left out in turn"
    found = summarise(names, errors[kept], half[kept], readings[kept], a, b, current_settings().coverage, method)
    return replace(found, source=waves.source)
