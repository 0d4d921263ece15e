"""What the low-pass transform needs and a sweep may lack: values at the multiples of one step, and one at DC."""

import math

import numpy as np
import xarray as xr

from ...engine import Array, Complex, Index, InputError, Quantity, Real, digest, drawn_like, normal, rearranged, stack
from .. import grids

DC_ORIGIN = "DC extrapolation"
REGRID_ORIGIN = "regridding"
_NEIGHBOURS = 6  # through which the interpolating polynomial passes
_FEWEST_MULTIPLES = 16  # of the first frequency that a sweep must reach, if that is to be the step


def echo_delays(s: Complex, step_hz: float, earliest: float, least_share: float) -> Real:
    """The delays of the echoes in `s` that stand clear of the noise and reach `least_share` of the largest.

    A sweep cannot tell delays apart that differ by 1/step, so they are given within that time from `earliest`.
    """
    size = np.abs(np.fft.ifft(s * np.kaiser(len(s), 6), 8 * len(s)))
    peaks = (size > np.roll(size, 1)) & (size >= np.roll(size, -1))
    peaks &= size > max(least_share * size.max(), 5 * float(np.median(size)))
    by_size = np.flatnonzero(peaks)[np.argsort(-size[peaks])]
    return earliest + (by_size / (len(size) * step_hz) - earliest) % (1 / step_hz)


def harmonic_step(freq_hz: Real, step_hz: float, source: str) -> float:
    """The step whose multiples lie inside the sweep: its own, or its first frequency if that is higher."""
    if len(freq_hz) < _NEIGHBOURS or freq_hz[0] > max(step_hz, freq_hz[-1] / _FEWEST_MULTIPLES):
        raise InputError(
            f"{source} starts at {grids.hertz(freq_hz[0])} in steps of {grids.hertz(step_hz)}; low-pass mode needs a "
            f"start at 0 Hz or at one step, or else {_NEIGHBOURS} or more frequencies from below one step or below "
            f"1/{_FEWEST_MULTIPLES} of the last"
        )
    return max(step_hz, float(freq_hz[0]))


def _polynomial_weights(distances: Array) -> Real:
    """Lagrange's weights for the value at zero, from points at these `distances` (..., point)."""
    others = ~np.eye(distances.shape[-1], dtype=bool)
    far, near = distances[..., None, :], distances[..., :, None]
    return np.where(others, far, 1).prod(axis=-1) / np.where(others, far - near, 1).prod(axis=-1)


def _nearest(places: Real, count: int, length: int) -> Index:
    """The `count` whole numbers below `length` that lie nearest each place."""
    first = np.clip(np.floor(places + 1 - count / 2).astype(int), 0, length - count)
    return first[:, None] + np.arange(count)


def _regridded(name: str, value: Quantity, step_hz: float, wanted_hz: Real, earliest: float) -> Quantity:
    """One parameter at the wanted frequencies, by a local polynomial after its echoes' middle delay is taken out.

    Its error is taken as that of a cubic, which is the gap between that and a quartic. The gap follows the echoes from
    one frequency to the next, so it is one error of unknown phase, and does not average out in the transform.
    """
    nominal, places = value.nominal.values, (wanted_hz - value.coords["freq_hz"].values[0]) / step_hz
    delays = echo_delays(nominal, step_hz, earliest, 0.03)
    cycles_per_step = step_hz * (delays.min() + delays.max()) / 2 if len(delays) else 0.0

    def stencil(count: int) -> tuple[Index, Complex]:
        neighbours = _nearest(places, count, len(nominal))
        distances = neighbours - places[:, None]
        return neighbours, _polynomial_weights(distances) * np.exp(2j * np.pi * cycles_per_step * distances)

    def labelled(array: Array) -> xr.DataArray:
        return xr.DataArray(array, {"freq_hz": wanted_hz}, ("freq_hz", "neighbour")[: array.ndim])

    cubic, quartic = ((nominal[points] * weights).sum(axis=-1) for points, weights in map(stencil, (4, 5)))
    neighbours, weights = stencil(_NEIGHBOURS)
    gathered = rearranged(value, lambda array: labelled(array.values[neighbours]))
    identity = f"regridding:{digest(nominal, np.rint(wanted_hz))}"
    with drawn_like(value):
        error = normal(f"{name} regridding", 0j, 1.0, origin=REGRID_ORIGIN, id=identity)
    return (gathered * labelled(weights)).sum("neighbour") + error * labelled(quartic - cubic)


def on_multiples(values: Quantity, step_hz: float, new_step_hz: float, earliest: float) -> Quantity:
    """`values` (freq_hz, quantity) at all the multiples of the new step that lie inside their sweep.

    The echoes are taken to arrive within 1/step from the time `earliest`.
    """
    count = math.floor(values.coords["freq_hz"].values[-1] / new_step_hz + 1e-6)
    wanted_hz, names = new_step_hz * np.arange(1, count + 1), values.coords["quantity"].values.tolist()
    columns = [
        _regridded(name, values.sel(quantity=name).drop_vars("quantity"), step_hz, wanted_hz, earliest)
        for name in names
    ]
    return stack(columns, "quantity", names).transpose("freq_hz", "quantity")


def extrapolate_to_dc(name: str, value: Quantity, first_in_steps: float) -> Quantity:
    """The value at DC, as a + b f^2 through the two lowest real parts, since those are even in frequency.

    How far a free parabola through three disagrees with that, beyond noise, is taken as the error of the method.
    """
    lowest, places = value.isel(freq_hz=slice(3)).real, first_in_steps + np.arange(3)
    even = np.r_[_polynomial_weights(places[:2] ** 2), 0]
    estimate, gap = ((lowest * weights).sum() for weights in (even, _polynomial_weights(places) - even))
    disagreement, from_noise = abs(gap.nominal.item()), gap.u().item()
    if disagreement <= 2 * from_noise + 1e-12:
        return estimate
    u = math.sqrt(disagreement**2 - from_noise**2)
    identity = f"dc:{digest(lowest.nominal.values, np.array(u))}"
    with drawn_like(value):
        return estimate + normal(f"{name} at DC", 0.0, u, origin=DC_ORIGIN, id=identity)
