"""S-parameters from waves measured into two or more loads, as on a bench that drives only port 1."""

from dataclasses import replace

import numpy as np
import xarray as xr

from ..engine import (
    Array,
    Complex,
    InputError,
    Quantity,
    Real,
    apply,
    rearranged,
    residual_error,
    solve_whitened,
    warn,
    whitener,
)
from . import grids
from .derived import spread
from .reference import POWER_WAVES, RELATIVE_WAVES
from .sparameters import SParameters
from .waveforms import check_fundamental
from .waves import Waves

_COINCIDING = 0.01  # RMS distance of the loads' reflections from their mean
_NONLINEAR = 3e-3  # of a wave, about 0.03 dB
_ROUNDING = 1e-8


def _design(a: Complex) -> Real:
    """(..., 2 states, 4): the real form of (..., state, port)."""
    return np.concatenate([np.concatenate([a.real, -a.imag], -1), np.concatenate([a.imag, a.real], -1)], -2)


def _fit(a: Complex, b: Complex, whitening: Real) -> tuple[Real, Real]:
    design, observed = _design(a), np.concatenate([b.real, b.imag], -2)
    coefficients = solve_whitened(design, observed, whitening)
    return coefficients, observed - design @ coefficients


def _as_matrix(coefficients: Real) -> Complex:
    return (coefficients[..., :2, :] + 1j * coefficients[..., 2:, :]).swapaxes(-1, -2)


def _norm(values: Array) -> Real:
    return np.linalg.norm(values, axis=1)


def _coinciding(a: Quantity, b: Quantity) -> Array:
    """Compression alone makes A21/A11 vary, so the loads themselves have to differ, and by more than their noise."""
    incident, scattered = a.isel(port=1), b.isel(port=1)
    a2, b2 = incident.nominal.values, scattered.nominal.values
    mean = (a2 * b2.conj()).sum(axis=1) / np.maximum(_norm(b2) ** 2, 1e-300)
    apart = incident - scattered * xr.DataArray(mean, dims="fit")
    least = np.maximum(_COINCIDING * _norm(b2), 2 * _norm(spread(apart)))
    sizes = np.linalg.svd(a.nominal.values, compute_uv=False)
    return (_norm(apart.nominal.values) <= least) | (sizes[:, -1] <= _ROUNDING * sizes[:, 0])


def _warn_if_nonlinear(a: Quantity, b: Quantity, residuals: Quantity, freq_hz: Real, source: str) -> None:
    """State by state, since the fit follows the strongest states, and it is the weak ones that then disagree."""
    missed, u = (np.hypot(*np.split(one.values, 2, axis=1)) for one in (residuals.nominal, residuals.u()))
    size = np.maximum(abs(a.nominal.values), abs(b.nominal.values))  # a matched port reflects next to nothing
    if (bent := (missed > _NONLINEAR * size) & (missed > 4 * u) & (size > 0)).any():
        warn(
            f"{source} is not linear at {grids.bands(freq_hz, bent.any(axis=(1, 2)))}: S-parameters miss its waves by "
            f"up to {(missed[bent] / size[bent]).max():.1%}. If that is compression, it biases them beyond their "
            "uncertainty; lower `max_drive_dbm`"
        )


def s_from_loads(waves: Waves, max_drive_dbm: float | None = None) -> SParameters:
    """A two-port's S-parameters at each fundamental: the least-squares solution of B = S A over its states.

    Scatter that the waves' own uncertainty does not explain is added under the origin "model fit".

    max_drive_dbm: leave out the states whose A11 is stronger, as those in compression are.
    """
    check_fundamental(waves, [1, 2], "a fit of S-parameters")
    if max_drive_dbm is not None and waves.reference.waves == RELATIVE_WAVES:
        raise InputError(f"{waves.source} has no absolute scale, so `max_drive_dbm` needs a power calibration")
    a, b = (one.sel(harmonic=1, port=[1, 2]) for one in (waves.a, waves.b))
    drive_w = np.abs(a.nominal.values[:, 0]) ** 2
    allowed = drive_w <= (np.inf if max_drive_dbm is None else 1e-3 * 10 ** (max_drive_dbm / 10) * (1 + 1e-9))
    if not np.isfinite([a.nominal.values, b.nominal.values]).all():
        raise InputError(f"{waves.source}: some fundamental waves are not finite; leave those states out")
    freq_hz, group = np.unique(grids.cluster(waves.freq_hz), return_inverse=True)
    counts = np.bincount(group[allowed], minlength=len(freq_hz))
    if (counts < 2).any():
        limit = "" if max_drive_dbm is None else f" with a drive of at most {max_drive_dbm:g} dBm"
        raise InputError(
            f"{waves.source} has fewer than two states{limit} at {grids.bands(freq_hz, counts < 2)}; "
            "S-parameters need two or more loads"
        )
    # Frequencies with fewer states are filled up with states of no weight.
    used = np.arange(counts.max()) < counts[:, None]
    places = np.zeros(used.shape, int)
    places[used] = np.flatnonzero(allowed)[np.argsort(group[allowed], kind="stable")]
    dims = ("fit", "state", "port")
    a, b = (rearranged(one, lambda x: xr.DataArray(x.values[places], dims=dims)) * used[..., None] for one in (a, b))
    if (same := _coinciding(a, b)).any():
        raise InputError(
            f"the loads of {waves.source} coincide at {grids.bands(freq_hz, same)}, or differ by no more than their "
            "uncertainty; S12 and S22 need two or more different loads"
        )
    whitening = whitener(_design(a.nominal.values))
    coefficients, residuals = apply(
        _fit,
        a,
        b,
        xr.DataArray(whitening, dims=("fit", "term", "column")),
        mixes=("state", "port", "term", "column"),
        returns=[("term", "output"), ("reading", "output")],
    )
    found, size = _norm(residuals.nominal.values), _norm(b.nominal.values)
    if (found > _ROUNDING * size).any() and (counts > 2).any():
        dof = 2 * counts - 4
        coefficients += residual_error("scatter of the states", coefficients, whitening, residuals, dof)
    _warn_if_nonlinear(a, b, residuals, freq_hz, waves.source)
    s = apply(_as_matrix, coefficients, mixes=("term", "output"), returns=("to_port", "from_port"))
    reference = replace(waves.reference, waves=POWER_WAVES)
    return SParameters.from_arrays(freq_hz, s, reference=reference, source=waves.source)
