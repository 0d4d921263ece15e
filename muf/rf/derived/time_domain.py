"""The time-domain response, and gating. Both are linear maps across frequency, so both expand independent noise."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, get_args

import numpy as np
import xarray as xr

from ...engine import (
    Array,
    Complex,
    InputError,
    Quantity,
    Real,
    apply,
    as_quantity,
    digest,
    drawn_like,
    normal,
    stack,
    suggestion,
    vector_count,
    warn,
)
from .. import grids
from ..across_frequency import warn_of_unstated_correlation
from ..sparameters import PORTS, SParameters
from ..units import Seconds
from .harmonic_grid import echo_delays, extrapolate_to_dc, harmonic_step, on_multiples
from .result import Derived, check_affordable, chosen_names, elements, require_type

GATE_ORIGIN = "gate distortion"
Mode = Literal["low-pass", "band-pass"]
Window = Literal["kaiser", "hann", "hamming", "blackman", "rectangular"]
DcValues = float | Quantity | Sequence[float | Quantity]
MODES = get_args(Mode)
WINDOWS: dict[Window, Callable[[int], Real]] = {
    "kaiser": partial(np.kaiser, beta=6),
    "hann": np.hanning,
    "hamming": np.hamming,
    "blackman": np.blackman,
    "rectangular": np.ones,
}
_FEWEST_POINTS = 201
_GATED_AT_ONCE = 128  # frequencies whose distortion is worked out together
_DISTORTED = 0.01  # of an echo; a gate that errs by more gives a warning


def format_seconds(time_s: float) -> str:
    """A time as text, such as "1.5 ns"."""
    for scale, unit in ((1, "s"), (1e-3, "ms"), (1e-6, "us"), (1e-9, "ns")):
        if abs(time_s) >= scale:
            return f"{time_s / scale:.4g} {unit}"
    return f"{time_s / 1e-12:.4g} ps"


def _step_of(network: SParameters, role: str) -> float:
    """The frequency step in Hz, of a network whose steps must be equal."""
    require_type(network, SParameters, role)
    freq_hz = network.freq_hz
    if len(freq_hz) < 4:
        raise InputError(f"{network.source} has {len(freq_hz)} frequencies; {role} needs four or more")
    even = np.linspace(freq_hz[0], freq_hz[-1], len(freq_hz))
    if (grids.find(freq_hz, even) != np.arange(len(even))).any():
        steps = np.diff(freq_hz)
        raise InputError(
            f"{network.source} has frequency steps from {grids.hertz(steps.min())} to {grids.hertz(steps.max())}; "
            f"{role} needs equal steps, and nothing is interpolated"
        )
    return float(even[-1] - even[0]) / (len(even) - 1)


def _check_span(start: float, stop: float, step_hz: float) -> None:
    reach = (1 + 1e-6) / step_hz
    if not -reach <= start < stop <= min(start, 0) + reach:
        raise InputError(
            f"the times run from {format_seconds(start)} to {format_seconds(stop)}; expected a start before the stop, "
            f"and both within {format_seconds(1 / step_hz)} of zero and of each other, beyond which steps of "
            f"{grids.hertz(step_hz)} repeat the response"
        )


def _span(start: float | None, stop: float | None, step_hz: float, band_hz: float) -> tuple[float, float, float]:
    """The start and the stop with their defaults, and the time from which the response's one period is counted.

    The period is centred on zero if that holds the span. Otherwise it begins just before an echo at zero does.
    """
    half = 0.5 / step_hz
    reach = half * (1 + 1e-6)
    if stop is None:
        stop = half if start is None or abs(start) < half else min(start, 0) + 2 * half
    if start is None:
        start = -half if stop <= reach else 0.0
    _check_span(start, stop, step_hz)
    if -reach <= start and stop <= reach:
        return start, stop, -half
    return start, stop, min(start, -min(4 / band_hz, half))


def _warn_of_aliases(values: Quantity, step_hz: float, period: float, earliest: float, shown_from: float) -> None:
    """Warn of a strong echo well before zero, or of one beyond the `period` of a coarser grid than the sweep."""
    freq_hz = values.coords["freq_hz"].values
    too_early = -max(period / 8, 4 / (freq_hz[-1] - freq_hz[0]))
    for name, s in zip(values.coords["quantity"].values, values.nominal.values.T, strict=True):
        delays = echo_delays(s, step_hz, earliest, 0.1)
        if len(early := delays[(shown_from <= delays) & (delays < too_early)]):
            warn(
                f"{name} has an echo at {format_seconds(early[0])}, which steps of {grids.hertz(step_hz)} cannot tell "
                f"from one at {format_seconds(early[0] + 1 / step_hz)}. If it is that one, set a `stop` beyond it"
            )
        if len(late := delays[delays > earliest + period]):
            warn(
                f"{name} has an echo at {format_seconds(late[0])}, which shows at a wrong time, because the low-pass "
                f"response repeats every {format_seconds(period)}; use band-pass mode, or start the sweep lower"
            )


def _check_finite(values: Quantity, source: str) -> None:
    bad = ~np.isfinite(values.nominal.values).all(axis=-1)
    if bad.any():
        where = grids.bands(values.coords["freq_hz"].values, bad)
        raise InputError(f"{source} has no finite value at {where}, and every frequency counts in the time domain")


def _apply_weights(values: Array, weights: Array) -> Array:
    """values @ weights, as one matrix product whatever the batch axes."""
    return (values.reshape(-1, len(weights)) @ weights).reshape(*values.shape[:-1], -1)


def _at_dc(values: Quantity, dc: DcValues | None, first_in_steps: float) -> tuple[Quantity, str]:
    """The value of each parameter at DC, along `quantity`, and a note that says where it is from."""
    names = values.coords["quantity"].values.tolist()
    if values.coords["freq_hz"].values[0] == 0:
        if dc is not None:
            raise InputError("`dc` is given, but the data have a value at 0 Hz; leave it out")
        return values.isel(freq_hz=0).drop_vars("freq_hz").real, "The value at DC is the real part of that in the data."
    if dc is None:
        dc_values = [
            extrapolate_to_dc(name, values.sel(quantity=name).drop_vars("quantity"), first_in_steps) for name in names
        ]
        how = "extrapolated from the real parts at the two lowest frequencies, as a + b f^2"
    else:
        dc_values = [as_quantity(given) for given in (dc if isinstance(dc, list | tuple) else [dc])]
        how = "as given"
        if len(dc_values) != len(names) or any(
            value.ndim or value.is_complex or not np.isfinite(value.nominal) for value in dc_values
        ):
            raise InputError(f"`dc` needs one finite real value for each of {', '.join(names)}")
    listed = ", ".join(f"{name} = {value}" for name, value in zip(names, dc_values, strict=True))
    return stack(dc_values, "quantity", names), f"DC is not measured. It is {how}: {listed}."


def _low_pass_weights(count: int, cycles: Real, earliest: float, window: Window) -> Complex:
    """The weights that take a spectrum to the impulse response and then, along the same axis, the step response.

    They are (multiple of the frequency step from 0 to `count`, time). `cycles` is time times frequency step, and
    the integral starts at `earliest`, in the same unit.
    """
    taper = WINDOWS[window](2 * count + 1)[count:, None] * np.r_[1, np.full(count, 2)][:, None]
    k = np.arange(1, count + 1)[:, None]
    turning = np.exp(2j * np.pi * k * cycles)
    impulse = np.vstack([np.ones(len(cycles)), turning]) / taper.sum()
    step = np.vstack([cycles - earliest, (turning - np.exp(2j * np.pi * k * earliest)) / (2j * np.pi * k)])
    return np.hstack([taper * impulse, taper * step])


def _low_pass(s: Complex, dc: Real, weights: Complex) -> tuple[Real, Real]:
    both = (
        _apply_weights(s.real, weights[1:].real)
        - _apply_weights(s.imag, weights[1:].imag)
        + dc[..., None] * weights[0].real
    )
    impulse, step = np.split(both, 2, axis=-1)
    return impulse, step


def time_domain(
    network: SParameters,
    parameters: str | Sequence[str] | None = None,
    *,
    start: Seconds | None = None,
    stop: Seconds | None = None,
    points: int | None = None,
    window: Window = "kaiser",
    mode: Mode | None = None,
    dc: DcValues | None = None,
) -> Derived:
    """The impulse response over time and, in low-pass mode, the step response. S = 1 gives a height of 1.

    Parameters
    ----------
    network : SParameters
        The corrected S-parameters, at four or more frequencies in equal steps.
    parameters : str or sequence of str, optional
        The S-parameters to transform; those driven at port 1 by default.
    start, stop : float, optional
        The first and the last time, in seconds. They may span 1/step, such as from 0; by default that is centred on 0.
    points : int, optional
        The number of times; by default enough to miss no peak, and at least 201.
    window : {"kaiser", "hann", "hamming", "blackman", "rectangular"}
        The window across frequency. Kaiser's has a beta of 6.
    mode : {"low-pass", "band-pass"}, optional
        Low-pass is the default where the frequencies are all the multiples of their step. If it is chosen for another
        sweep that starts low, the data are interpolated, with that error in the budget.
    dc : float, Quantity or list of them, optional
        For low-pass mode, each parameter's value at 0 Hz. Without it the value is extrapolated, and the result's notes
        say so.

    Returns
    -------
    Derived
        The responses over `time_s`, named such as `impulse11` and `step11`.

    Examples
    --------
    An echo of 0.2 that arrives after 1 ns:

    >>> freq_hz = np.arange(1, 51) * 100e6
    >>> echo = muf.normal("echo", 0.2 * np.exp(-2j * np.pi * freq_hz * 1e-9), 0.001)
    >>> network = muf.SParameters.from_arrays(freq_hz, echo)
    >>> response = muf.time_domain(network, start=0, stop=2e-9, dc=0.2)
    >>> print(f"{response['impulse11'].sel(time_s=1e-9, method='nearest')}")
    0.20000(17)
    """
    step_hz, freq_hz = _step_of(network, "the time domain"), network.freq_hz
    names = chosen_names(network, network.names[:: network.ports] if parameters is None else parameters)
    if window not in WINDOWS:
        raise InputError(f"unknown window '{window}'; {suggestion(str(window), WINDOWS)}")
    if mode is not None and mode not in MODES:
        raise InputError(f"unknown mode '{mode}'; {suggestion(str(mode), MODES)}")
    on_harmonic_grid = freq_hz[0] == 0 or abs(freq_hz[0] / step_hz - 1) < 1e-4
    low_pass = on_harmonic_grid if mode is None else mode == "low-pass"
    regrid = low_pass and not on_harmonic_grid
    grid_step_hz = harmonic_step(freq_hz, step_hz, network.source) if regrid else step_hz
    if dc is not None and not low_pass:
        raise InputError("`dc` is given, but the response is band-pass, which has no use for it")
    band_hz = freq_hz[-1] - (0 if low_pass else freq_hz[0])
    start, stop, earliest = _span(start, stop, grid_step_hz, band_hz)
    needed = math.ceil(2 * band_hz * (stop - start) - 1e-6) + 1
    points = max(needed, _FEWEST_POINTS) if points is None else points
    if points < 2:
        raise InputError(f"points is {points}; expected two or more")
    if points < needed:
        warn(f"{points} points can miss a peak between them; this span needs {needed}")
    values = elements(network, names)
    _check_finite(values, network.source)
    warn_of_unstated_correlation(values)
    remedy = "choose a `start` and `stop`, fewer `points` or fewer `parameters`, to make it {factor} times smaller"
    check_affordable(
        max(vector_count(values, ["freq_hz"]), len(freq_hz)), values.sample_count, 16 * points * len(names), remedy
    )

    _warn_of_aliases(values, step_hz, 1 / grid_step_hz, earliest, earliest if low_pass else start)

    time_s = np.linspace(start, stop, points)
    layout: dict[str, Any] = {"mixes": ["freq_hz"], "returns": ["time_s"], "coords": {"time_s": time_s}}
    notes = [f"Window: {window}. The uncertainty is that of the windowed, band-limited response."]
    if low_pass:
        above_dc = values.isel(freq_hz=freq_hz > 0)
        if regrid:
            above_dc = on_multiples(values, step_hz, grid_step_hz, earliest)
            notes.append(
                f"The sweep starts at {grids.hertz(freq_hz[0])}, so it is interpolated onto the multiples of "
                f"{grids.hertz(grid_step_hz)}. That error is in the budget."
            )
        if regrid and freq_hz[0] > step_hz:
            at_dc, note = _at_dc(above_dc, dc, 1)
        else:
            at_dc, note = _at_dc(values, dc, freq_hz[0] / step_hz if regrid else 1)
        weights = _low_pass_weights(len(above_dc), time_s * grid_step_hz, earliest * grid_step_hz, window)
        impulse, step = apply(partial(_low_pass, weights=weights), above_dc, at_dc, **layout)
        responses = {"impulse": impulse, "step": step}
        notes += [
            f"Low-pass mode: the step is the integral of the impulse from {format_seconds(earliest)}.",
            note,
        ]
    else:
        taper = WINDOWS[window](len(freq_hz))[:, None]
        weights = taper / taper.sum() * np.exp(2j * np.pi * freq_hz[:, None] * time_s)
        responses = {"impulse": apply(partial(_apply_weights, weights=weights), values, **layout)}
        why = "" if on_harmonic_grid or mode else ", since the sweep starts neither at 0 Hz nor at one step"
        notes.append(f"Band-pass mode{why}: the impulse response is complex, and there is no step response.")
    groups = tuple(
        response.assign_coords(quantity=[kind + name[1:] for name in names]).transpose("time_s", "quantity")
        for kind, response in responses.items()
    )
    return Derived("time-domain", groups, network.reference, tuple(notes))


def _gate_weights(freq_hz: Real, kept_hz: Real, start: float, stop: float) -> Complex:
    """The gate's spectrum (frequency in, frequency out), scaled so that a response at its centre passes unchanged.

    The window keeps the ends of the sweep from ringing into its middle, and the scaling undoes it.
    """
    offset = kept_hz - freq_hz[:, None]
    x = offset * (stop - start)
    shape = np.sinc(x) * (np.sinc((x + 1) / 2) + np.sinc((x - 1) / 2)) * WINDOWS["kaiser"](len(freq_hz))[:, None]
    return shape / shape.sum(axis=0) * np.exp(-1j * np.pi * offset * (start + stop))


def _apply_gate(s: Complex, chosen: Array, weights: Complex, every: int) -> Complex:
    return np.where(chosen[..., None], _apply_weights(s, weights), s[..., ::every])


def _distortion(freq_hz: Real, s: Complex, weights: Complex, every: int, start: float, stop: float) -> Real:
    """The size of the gate's error (frequency kept, parameter), for the responses `s` (frequency, parameter).

    An endless sweep would scale each echo by the gate's height at its delay. What this one does instead is known for
    every delay, and the response over time tells how much of each delay there is.
    """
    count, step_hz = len(freq_hz), (freq_hz[-1] - freq_hz[0]) / (len(freq_hz) - 1)
    centre, length = (start + stop) / 2, 2 * count
    to_centre = np.exp(2j * np.pi * freq_hz * centre)[:, None]
    taper = WINDOWS["kaiser"](count)[:, None]
    power = np.abs(np.fft.ifft(s * to_centre * taper, length, axis=0)) ** 2 * length / (taper**2).sum()
    delay = np.fft.fftfreq(length, step_hz)[:, None]  # from the centre
    height = np.sin(np.pi / 2 * np.clip(1.5 - 2 * np.abs(delay) / (stop - start), 0, 1)) ** 2
    kept, variances = np.arange(0, count, every), []
    for block in np.array_split(np.arange(len(kept)), -(-len(kept) // _GATED_AT_ONCE)):
        passed = np.fft.fft(weights[:, block] / to_centre * to_centre[kept[block]].T, length, axis=0)
        ideal = height * np.exp(-2j * np.pi * delay * step_hz * kept[block])
        variances.append((np.abs(passed - ideal) ** 2).T @ power)
    # The window hides the ends of the sweep, where a response that grows or falls with frequency is largest.
    nearby = np.abs(weights).T @ np.abs(s) ** 2 / np.abs(weights).sum(axis=0)[:, None]
    total = power.sum(axis=0)
    return np.sqrt(np.concatenate(variances) * np.maximum(nearby / np.where(total > 0, total, 1), 1))


def _warn_of_distortion(freq_hz: Real, kept_hz: Real, weights: Complex, start: float, stop: float) -> None:
    """Try the gate on an echo in its flat top, and on one just clear of its edge."""
    inside, outside = ((start + stop) / 2 + share * (stop - start) for share in (0.125, 1))
    passed, leaked = (np.exp(-2j * np.pi * freq_hz * delay) @ weights for delay in (inside, outside))
    poor = np.maximum(abs(passed - np.exp(-2j * np.pi * kept_hz * inside)), abs(leaked)) > _DISTORTED
    if poor.any():
        warn(
            f"the gate reaches past the ends of the sweep, and can err by more than {_DISTORTED:.0%} of an echo at "
            f"{grids.bands(kept_hz, poor)}. The uncertainty allows for that; a wider gate narrows these bands"
        )


def gate(
    network: SParameters,
    start: Seconds,
    stop: Seconds,
    parameters: str | Sequence[str] | None = None,
    *,
    every: int = 1,
) -> SParameters:
    """Keep the response between two times.

    The gate is one half at `start` and `stop`, flat over the middle half of that span, and has cosine edges. Its
    distortion, which is largest at the ends of the sweep, is in the budget as "gate distortion".

    Parameters
    ----------
    network : SParameters
        The corrected S-parameters, at four or more frequencies in equal steps.
    start, stop : float
        The gate's edges, in seconds.
    parameters : str or sequence of str, optional
        The S-parameters to gate; all by default. The others pass unchanged.
    every : int
        Give the result at every so many frequencies, to save memory. A narrow gate leaves a smooth response.

    Returns
    -------
    SParameters
        The gated network.

    Examples
    --------
    Of an echo of 0.2 at 0 ns and one of 0.1 at 4 ns, keep the first. A gate warns of its error near the ends of the
    sweep.

    >>> import warnings
    >>> freq_hz = np.arange(1, 101) * 100e6
    >>> echoes = muf.normal("echoes", 0.2 + 0.1 * np.exp(-2j * np.pi * freq_hz * 4e-9), 0.001)
    >>> with warnings.catch_warnings(action="ignore", category=muf.MufWarning):
    ...     gated = muf.gate(muf.SParameters.from_arrays(freq_hz, echoes), -1e-9, 1e-9)
    >>> print(f"{abs(gated['S11']).sel(freq_hz=5e9)}")
    0.20000(42)
    """
    step_hz, freq_hz = _step_of(network, "gating"), network.freq_hz
    names = chosen_names(network, network.names if parameters is None else parameters)
    _check_span(start, stop, step_hz)
    least, most = 4 / (freq_hz[-1] - freq_hz[0]), 0.5 / step_hz
    if not least * (1 - 1e-6) <= stop - start <= most * (1 + 1e-6):
        raise InputError(
            f"the gate is {format_seconds(stop - start)} wide; this sweep allows no less than "
            f"{format_seconds(least)}, and no more than {format_seconds(most)}"
        )
    if every < 1:
        raise InputError(f"`every` is {every}; expected 1 or more")
    _check_finite(elements(network, names), network.source)
    warn_of_unstated_correlation(elements(network, names))
    kept_hz = freq_hz[::every]
    remedy = "keep fewer frequencies, by making `every` {factor} times larger"
    vectors = max(vector_count(network.s, ["freq_hz"]), len(freq_hz))
    check_affordable(vectors, network.s.sample_count, 16 * len(kept_hz) * network.ports**2, remedy)
    weights = _gate_weights(freq_hz, kept_hz, start, stop)
    _warn_of_distortion(freq_hz, kept_hz, weights, start, stop)
    chosen = xr.DataArray(np.isin(network.names, names).reshape(network.ports, -1), dims=PORTS)
    kernel = partial(_apply_gate, weights=weights, every=every)
    s = apply(kernel, network.s, chosen, mixes=["freq_hz"], returns=["freq_hz"], coords={"freq_hz": kept_hz})
    responses = elements(network, names).nominal.values
    u = _distortion(freq_hz, responses, weights, every, start, stop) / math.sqrt(2)  # of each part
    # Each parameter has one error, which turns with frequency as an echo in the gate does.
    shapes = u * np.exp(-1j * np.pi * kept_hz * (start + stop))[:, None]
    s = s.transpose(*network.s.dims)
    for name, response, shape in zip(names, responses.T, shapes.T, strict=True):
        if shape.any():
            identity = f"gate:{digest(name, freq_hz, response, [start, stop])}"
            with drawn_like(s):
                error = normal(f"gate of {name}", 0j, 1.0, origin=GATE_ORIGIN, id=identity)
            place = np.reshape(network.names, (network.ports, -1)) == name
            s = s + error * xr.DataArray(np.multiply.outer(shape, place), dims=s.dims)
    plane = (
        f"{network.reference.plane}; {', '.join(names)} gated from {format_seconds(start)} to {format_seconds(stop)}"
    )
    return SParameters(s, replace(network.reference, plane=plane), network.source, modes=network.modes)
