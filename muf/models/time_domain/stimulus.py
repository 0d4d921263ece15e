"""Which waves and voltages the data vary, and so become a time-domain model's inputs, and how its columns scale."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ...engine import Array, Complex, Index, InputError, Quantity, Real, apply
from ...rf.power import dbm_from_wave
from ...rf.waves import Waves
from ..options import as_names, check_inputs
from ..tabulated.operating_points import bias_steps
from ..wave_data import incident_names, independent_u, normalised, real_columns
from .signals import Signals, rms, spectrum

# Shares of the largest wave. A wave that moves by less than the first is never an input, and the second is enough.
_FAINT, _CLEAR = 1e-3, 1e-2
_STANDS_OUT = 8  # the ratio of the 97th percentile to the median, which for noise is 2.2
_SWEPT = 0.01  # of a supply's voltage
_LEAST_CURRENT_SPREAD = 1 / 3  # of its mean: the least spread by which a current is scaled


def _as_columns(a: Complex, b: Complex, *dc_readings: Real) -> Real:
    return real_columns(normalised(a, b), list(dc_readings))


def _unexplained_by(values: Array, cause: Array) -> Real:
    """The size of what is left of each value (state, ...), once the part in proportion to `cause` is taken out."""
    slope = (values * cause.conj()).mean(axis=0) / np.maximum(rms(cause) ** 2, 1e-300)
    return np.abs(values - slope * cause)


def _varied_waves(a: Complex, b: Complex, noise: Real) -> Array:
    """(harmonic, port): which incident waves the states of one fundamental set freely.

    A wave that is only the echo of B from a fixed termination would let the fit read B off it, and learn the bench.
    """
    beside_echo = _unexplained_by(a, b)
    movement = rms(beside_echo)
    largest_wave = max(rms(a).max(), rms(b).max())
    varied = movement > np.maximum(_FAINT * largest_wave, 4 * rms(noise))
    varied &= movement > np.minimum(0.3 * rms(a), _CLEAR * largest_wave)
    # A small tone in some of the states stands out from the others, as neither noise nor drift does. It must do so
    # both in absolute size and relative to its state's largest wave.
    state_sizes = np.maximum(np.abs(a), np.abs(b)).max(axis=(1, 2), keepdims=True)
    median, peak = np.quantile([beside_echo, beside_echo / state_sizes], [0.5, 0.97], axis=1)
    stands_out = (peak > _STANDS_OUT * median).all(axis=0)
    varied |= stands_out & (peak[0] > np.maximum(_FAINT * largest_wave, 8 * rms(noise)))
    varied[0, 0] = True
    return varied


def _input_keys(
    waves: Waves, fundamentals: Real, fundamental: Index, inputs: str | Sequence[str] | None
) -> tuple[tuple[int, int], ...]:
    """`Signals.inputs`: A11 and the waves that the user named, or else those that are varied at each fundamental."""
    a, b = waves.a.nominal.values, waves.b.nominal.values
    harmonics, ports = a.shape[1:]
    if inputs is None:
        noise = independent_u(waves.a)
        at_fundamentals = (fundamental == position for position in range(len(fundamentals)))
        masks = [_varied_waves(a[states], b[states], noise[states]) for states in at_fundamentals]
    else:
        names, inputs = incident_names(harmonics, ports), as_names(inputs)
        check_inputs(inputs, names, waves.source, "wave")
        masks = [np.isin(names, ["A11", *inputs]).reshape(harmonics, ports)] * len(fundamentals)
    keys = {
        (int(port) + 1, int(frequencies[harmonic]))
        for frequencies, is_input in zip(spectrum(fundamentals.tolist(), harmonics)[1], masks, strict=True)
        for harmonic, port in np.argwhere(is_input)
    }
    return tuple(sorted(keys))


def _swept_supplies(v_dc: Real, i_dc: Real, noise: Real) -> Array:
    """(supply): which voltages were set to several values, and did not just sag with their current."""
    variation = v_dc - v_dc.mean(axis=0)
    threshold = np.maximum(_SWEPT * np.maximum(rms(v_dc), 0.5), 4 * rms(noise))
    beside_sag = rms(_unexplained_by(variation, i_dc - i_dc.mean(axis=0)))
    return (beside_sag > threshold) | (rms(variation) > 5 * threshold)


def voltage_steps(signals: Signals, waves: Waves) -> dict[str, list[float]]:
    """The rising values of each swept voltage that was set in clear steps, by its name."""
    if waves.v_dc is None:
        return {}
    drive_dbm = dbm_from_wave(np.abs(waves.a.nominal.values[:, 0, 0]))
    steps = {}
    for port in signals.swept:
        volts = waves.v_dc.nominal.sel(supply=port).values
        if (step := bias_steps(volts, drive_dbm)) is not None:
            steps[f"v{port}_dc"] = (np.bincount(step, volts) / np.bincount(step)).tolist()
    return steps


def sags(signals: Signals, scaled: Real) -> Real:
    """(supply): the slope of each voltage against its current in the scaled columns, or zero if it was swept."""
    v_dc, i_dc = np.split(scaled[:, 4 * signals.waves :], 2, axis=1)
    slopes = (v_dc * i_dc).mean(axis=0) / np.maximum(rms(i_dc) ** 2, 1e-6)
    return np.where(np.isin(signals.supplies, signals.swept), 0.0, slopes)


def _wave_scales(a: Complex, b: Complex) -> Real:
    """The scales of the columns of A and then of B.

    All harmonics of a port have one scale, so that a small wave is expected to have a small effect.
    """
    incident = np.linalg.norm(rms(a), axis=0)
    scattered = np.linalg.norm(rms(b), axis=0)
    floor = 1e-6 * incident[0]
    by_port = (np.maximum(np.maximum(incident, scattered), floor), np.maximum(scattered, floor))
    return np.concatenate([np.tile(scales.repeat(2), a.shape[1]) for scales in by_port])


def _dc_scales(readings: Real, noise: Real) -> Real:
    """The scales of the voltages and then of the currents, from their readings (state, column)."""
    sizes = np.abs(readings.mean(axis=0))
    spreads = np.max([readings.std(axis=0), rms(noise), 1e-6 * sizes + 1e-15], axis=0)
    # With this floor, a current's relative error counts about as much as a wave's.
    currents = slice(len(spreads) // 2, None)
    spreads[currents] = np.maximum(spreads[currents], _LEAST_CURRENT_SPREAD * sizes[currents])
    return 3 * spreads


def choose_signals(
    waves: Waves, fundamentals: Real, fundamental: Index, inputs: str | Sequence[str] | None
) -> tuple[Signals, Real, Quantity]:
    """The model's signals, the means of the voltages and currents, and the centred, scaled columns (state, column).

    The signals' `times` are left at zero, because they depend on the form, which is chosen next.
    """
    dc_readings = [] if waves.v_dc is None or waves.i_dc is None else [waves.v_dc, waves.i_dc]
    if not all(np.isfinite(readings.nominal.values).all() for readings in dc_readings):
        raise InputError(f"{waves.source} lacks DC readings in some states; give them in every state, or in none")
    mixes = ["harmonic", "port", "supply"] if dc_readings else ["harmonic", "port"]
    columns = apply(_as_columns, waves.a, waves.b, *dc_readings, mixes=mixes, returns=["column"])
    a, b = waves.a.nominal.values, waves.b.nominal.values
    wave_columns = 4 * a[0].size
    dc_values = columns.nominal.values[:, wave_columns:]
    dc_noise = independent_u(columns)[:, wave_columns:]

    supplies = tuple(dc_readings[0].coords["supply"].values.tolist()) if dc_readings else ()
    v_dc, i_dc = np.split(dc_values, 2, axis=1)
    is_swept = _swept_supplies(v_dc, i_dc, dc_noise[:, : len(supplies)])
    scales = np.concatenate([_wave_scales(a, b), _dc_scales(dc_values, dc_noise)])
    signals = Signals(
        fundamentals=tuple(fundamentals.tolist()),
        harmonics=a.shape[1],
        ports=a.shape[2],
        supplies=supplies,
        inputs=_input_keys(waves, fundamentals, fundamental, inputs),
        swept=tuple(port for port, swept in zip(supplies, is_swept, strict=True) if swept),
        scales=tuple(scales.tolist()),
        times=0,
    )
    dc_means = dc_values.mean(axis=0)
    centres = xr.DataArray(np.concatenate([np.zeros(wave_columns), dc_means]), dims="column")
    return signals, dc_means, (columns - centres) / xr.DataArray(scales, dims="column")
