"""How well a time-domain model predicts the states that were held out of its training."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ...engine import Array, Index, InputError, Real, coverage_factor, current_settings
from ...rf import grids
from ...rf.waves import Waves
from ..validation import Validation, error_ratio_db, evenly_spread, output_names, summarise
from .signals import Signals

HELD_OUT_SHARE = 0.15
_LEAST_STATES = 10  # at each fundamental


def held_out_states(waves: Waves, fundamentals: Real, fundamental: Index) -> Array:
    """A mask of the states to hold out, spread evenly through those of each fundamental."""
    held_out = np.zeros(len(fundamental), bool)
    for position, count in enumerate(np.bincount(fundamental)):
        if count < _LEAST_STATES:
            raise InputError(
                f"{waves.source} has {count} states at {grids.hertz(fundamentals[position])}, too few for a "
                f"time-domain model: it needs {_LEAST_STATES} or more at each fundamental, and hundreds to be accurate"
            )
        held_out[fundamental == position] = evenly_spread(count, HELD_OUT_SHARE)
    return held_out


@dataclass(frozen=True, eq=False)
class Assessment:
    """Judges errors, which are (state, output) in scaled units, against the `scaled` columns (state, column)."""

    waves: Waves
    signals: Signals
    held_out: Array
    scaled: Real

    def by_output(self, by_port: Sequence[Real]) -> Real:
        """Join each port's values (state, channel) as (state, output)."""
        columns = np.zeros_like(self.scaled)
        for port, values in enumerate(by_port, start=1):
            columns[:, self.signals.channels(port)] = values
        return columns[:, self.signals.outputs]

    def fit_variance(self, squared_errors: Real) -> Real:
        """(2, output): a variance that fits these squares, as a constant and a factor on a state's incident power."""
        from scipy.optimize import nnls

        power = self.signals.incident_power(self.scaled)
        weights = 1 / np.sqrt(power + 0.2 * power.mean())
        design = np.column_stack([np.ones(len(power)), power]) * weights[:, None]
        units = np.abs(squared_errors).max(axis=0) + 1e-300
        return np.array([nnls(design, squares * weights)[0] for squares in (squared_errors / units).T]).T * units

    def validation(self, errors: Real, left_out_errors: Real, declared_variance: Real) -> Validation:
        """The held-out states' `errors`, against intervals sized by the declared noise and the leave-one-out errors."""
        signals, held_out = self.signals, self.held_out
        coverage = current_settings().coverage
        constant, factor = self.fit_variance(left_out_errors**2 - declared_variance)
        variance = declared_variance + constant + signals.incident_power(self.scaled)[:, None] * factor
        half_widths = coverage_factor(coverage, np.array(float(len(held_out)))) * np.sqrt(variance)
        scales = np.array(signals.scales)[signals.outputs]
        readings = self.scaled[:, signals.outputs] * scales
        v_dc = None
        if self.waves.i_dc is not None and signals.supplies:  # the currents' columns are centred
            readings[:, 2 * signals.waves :] = self.waves.i_dc.nominal.values
            v_dc = None if self.waves.v_dc is None else self.waves.v_dc.nominal.values[held_out]
        validation = summarise(
            output_names(signals.harmonics, signals.ports, signals.supplies),
            (errors * scales)[held_out],
            (half_widths * scales)[held_out],
            readings[held_out],
            self.waves.a.nominal.values[held_out],
            self.waves.b.nominal.values[held_out],
            coverage,
            f"{HELD_OUT_SHARE:.0%} of the states, before the training went on with them",
            v_dc,
        )
        return replace(validation, source=self.waves.source)

    def port_nmse_db(self, errors: Real, fundamental: Index) -> xr.DataArray:
        """(freq_hz, port): the NMSE of the held-out states, over all harmonics of each port."""
        signals = self.signals

        def squares_by_port(outputs: Real) -> Real:
            squares = outputs[:, : 2 * signals.waves] ** 2
            return squares.reshape(len(outputs), -1, signals.ports, 2).sum(axis=(1, 3))

        squared_errors = squares_by_port(errors)
        squared_readings = squares_by_port(self.scaled[:, signals.outputs])
        nmse_db = []
        for position in range(len(signals.fundamentals)):
            states = self.held_out & (fundamental == position)
            sums = squared_errors[states].sum(axis=0), squared_readings[states].sum(axis=0)
            nmse_db.append(list(map(error_ratio_db, *sums)))
        coords = {"freq_hz": list(signals.fundamentals), "port": np.arange(1, signals.ports + 1)}
        return xr.DataArray(nmse_db, coords, ("freq_hz", "port"))
