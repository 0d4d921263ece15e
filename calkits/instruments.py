"""The power meter and the comb generator, and adapters in front of them. An adapter's port 1 faces the analyser."""

import numpy as np

from .lines import Array, Number


def range_in_use(reading: Array, full_scales: Array) -> Array:
    """The full scale of the lowest range that holds each reading, or NaN above them all."""
    scales = np.sort(full_scales)
    return np.append(scales, np.nan)[np.searchsorted(scales, reading * (1 - 1e-12))]


def meter_power(
    reading: Number,
    full_scale: Number,
    lowest_scale: Number,
    mismatch: Number = 0,
    reference: Number = 0,
    instrumentation: Number = 0,
    zero_set: Number = 0,
    carry_over: Number = 0,
    linearity: Number = 0,
    factor: Number = 1,
) -> Array:
    """The true power for a power meter's reading. All arguments broadcast.

    Parameters
    ----------
    reading : float or array
        The reading, in W.
    full_scale, lowest_scale : float or array
        The full scale of the range in use and of the lowest range, in W.
    mismatch, reference : float or array
        The relative errors of the meter's own 1 mW calibration, from mismatch and from its reference source.
    instrumentation, carry_over : float or array
        The instrumentation error and the zero carry-over, as shares of the full scale in use.
    zero_set : float or array
        The error of the zero setting, as a share of the lowest full scale.
    linearity : float or array
        The relative error for each decade away from 1 mW.
    factor : float or array
        A factor on the whole result, such as the correction for the sensor's calibration factor.

    Returns
    -------
    array
        The power, in W.

    Examples
    --------
    An error of 0.5% of a 10 mW range is 1% of a reading of 5 mW:

    >>> print(f"{calkits.meter_power(5e-3, 10e-3, 10e-6, instrumentation=0.005) * 1e3:.2f} mW")
    5.05 mW
    """
    scaled = reading * (1 + mismatch) * (1 + reference) * (1 + linearity * np.log10(np.asarray(reading) / 1e-3))
    return (scaled + (instrumentation + carry_over) * full_scale + zero_set * lowest_scale) * factor


def passed_on(adapter: Array, reflection: Number) -> Array:
    """The wave incident on a sensor of this reflection, for a unit wave incident on the adapter (..., 2, 2)."""
    return adapter[..., 1, 0] / (1 - adapter[..., 1, 1] * reflection)


def passed_back(adapter: Array, reflection: Number) -> Array:
    """The wave that leaves the adapter into a match, for a unit wave from a source of this reflection behind it."""
    return adapter[..., 0, 1] / (1 - adapter[..., 1, 1] * reflection)
