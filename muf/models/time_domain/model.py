"""TD-PHD and TD-MTD models (Amini, PhD thesis, University of Waterloo, 2023). Each port has one real function:

b_p(t) = f_p(a_1(t), a_1(t - td), ..., a_1(t - (N - 1) td), a_2(t), ..., a_2(t - (N - 1) td))
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np
import xarray as xr

from ...engine import (
    Array,
    Complex,
    InputError,
    Quantity,
    Real,
    Result,
    apply,
    as_pairs,
    from_pairs,
    one_blas_thread,
    stored_as,
    suggestion,
)
from ...rf import grids
from ...rf.power import dbm_from_wave
from ...rf.reference import Reference
from ...rf.waves import Waves, named_supplies, named_waves, phase_turns
from ..protocol import Device, Respond, Response, fundamental, predict
from ..validation import Validation
from .forms import Form
from .region import Region
from .signals import Signals
from .taps import Taps
from .training import blocks
from .uncertainty import Parameters

_SHARED = 6  # sets of weights; for more with the same incident waves, one Jacobian is quicker than evaluating each
_SAME_BIAS = 0.01  # of the standard deviation of a swept voltage


@dataclass(frozen=True, eq=False)
class _Evaluator:
    """The model at one fundamental. `bias` is each supply's chosen voltage, or NaN for the measured one."""

    signals: Signals
    form: Form
    weights: Real
    fundamental: int
    centres: Real
    sags: Real
    bias: Real

    def __call__(self, flat: Real) -> Respond:
        found = Parameters.from_flat(flat, self.signals)
        return partial(self._respond, found, found.weights - self.weights, self.signals.synthesis(self.fundamental))

    def _respond(self, found: Parameters, change: Real, synthesis: Real, a: Complex) -> Response:
        signals, (batch, cases) = self.signals, np.broadcast_shapes(a.shape[:2], (len(change), 1))
        waves, supplies, scales = signals.waves, len(signals.supplies), np.array(signals.scales)
        factors = found.factors[:, self.fundamental] * scales[: 4 * waves : 2]
        factors = factors.reshape(-1, 1, 2, *a.shape[2:])
        means, spreads = self.centres + found.means * scales[4 * waves :], found.spreads * scales[4 * waves :]
        v_dc = np.where(np.isnan(self.bias), means[:, :supplies], self.bias)

        a = a / factors[:, :, 0]
        turns = phase_turns(a, np.arange(1, signals.harmonics + 1))
        columns = np.zeros((batch, cases, len(scales)))
        columns[..., : 2 * waves] = as_pairs(a * turns.conj()).reshape(batch, cases, -1)
        columns[..., 4 * waves : 4 * waves + supplies] = ((v_dc - means[:, :supplies]) / spreads[:, :supplies])[:, None]
        with one_blas_thread():  # the blocks are too small to share
            self._fill(columns, np.broadcast_to(change, (batch, *change.shape[1:])), synthesis)

        b = from_pairs(columns[..., 2 * waves : 4 * waves].reshape(*a.shape, 2)) * turns * factors[:, :, 1]
        currents = columns[..., 4 * waves + supplies :]
        v_dc = v_dc[:, None] + spreads[:, None, :supplies] * self.sags * currents
        return Response(b, v_dc, means[:, None, supplies:] + spreads[:, None, supplies:] * currents)

    def _fill(self, columns: Real, change: Real, synthesis: Real) -> None:
        """Write the outputs into the scaled columns (batch, case, column), a cache-sized block at a time."""
        (batch, cases, _), times, form = columns.shape, self.signals.times, self.form
        ports = [(self.signals.channels(port), self.signals.analysis(port)) for port in range(1, len(self.weights) + 1)]
        table, moves = synthesis.reshape(len(synthesis), -1), np.asarray(change.any(axis=(0, 2)))
        shared = batch > _SHARED and np.array_equal(columns[1:], columns[:-1], equal_nan=True)
        for some in blocks(cases, times * form.width):
            count = len(range(cases)[some])
            for sets in [slice(1)] if shared else blocks(batch, count * times * form.width):
                x = (columns[sets, some] @ table).reshape(-1, count * times, synthesis.shape[-1])
                for port, (channels, analysis) in enumerate(ports):
                    own = change[sets, port] if moves[port] and not shared else None
                    found = form.value(x, self.weights[port], own).reshape(-1, count, times) @ analysis.T
                    if shared and moves[port]:
                        jacobian = form.jacobian(x.reshape(count, times, -1), self.weights[port], analysis)
                        found = found + np.tensordot(change[:, port], jacobian, (1, 2))
                    columns[slice(None) if shared else sets, some, channels] = found


def _sweeps(binds: list[_Evaluator], incident: list[Complex], flat: Real) -> tuple[Array, ...]:
    found = [bind(flat.reshape(-1, flat.shape[-1]))(a[None]) for bind, a in zip(binds, incident, strict=True)]
    joined = (np.concatenate(parts, axis=1) for parts in zip(*found, strict=True))
    return tuple(part.reshape(*flat.shape[:-1], *part.shape[1:]) for part in joined)


@stored_as("time-domain model")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TimeDomainModel(Result):
    """A TD-PHD or TD-MTD model.

    Its weights mean nothing one by one, so its named quantities are its response over the fitted range of drives:
    `model["B21"]` and `model["i2_dc"]`, to the incident waves `model["A11"]`, `model["A21"]` and so on.

    held_out_nmse_db: the error of each output, on states that the training had not seen.
    port_nmse_db: the same over all harmonics of a port, as (freq_hz, port).
    taps: the `count` of taps on each port, and the `delay_s` between two.
    """

    name: str
    family: str
    reference: Reference
    parameters: Quantity
    taps: Taps
    port_nmse_db: xr.DataArray
    held_out_nmse_db: dict[str, float]
    validation: Validation
    _signals: Signals
    _form: Form
    _region: Region
    _centres: xr.DataArray  # the mean of each voltage, then of each current
    _sags: xr.DataArray  # the slope of each voltage against its current, both scaled
    _volts: xr.DataArray  # (supply, 2): the lowest and highest voltage
    _unexplained: xr.DataArray  # (2, output): one state's variance, as a constant and the factor on its squared size
    _history: xr.DataArray  # (iteration, port, 2): the NMSE in dB of the trained states and of the held-out ones
    _bias: dict[str, float] = field(default_factory=dict)

    _headline = (("B21", "db"), ("B11", "db"))

    # Stored files fix the names of the fields above. These are for the report and the writer of equations.

    @property
    def signals(self) -> Signals:
        return self._signals

    @property
    def form(self) -> Form:
        return self._form

    @property
    def region(self) -> Region:
        return self._region

    @property
    def centres(self) -> xr.DataArray:
        return self._centres

    @property
    def history(self) -> xr.DataArray:
        return self._history

    @property
    def fundamentals(self) -> Real:
        return np.array(self._signals.fundamentals)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The waves and the voltages that it depends on."""
        waves = {name for place in range(len(self.fundamentals)) for name in self._signals.names(place)}
        return (*sorted(waves), *self._swept)

    @property
    def _swept(self) -> dict[str, int]:
        return {f"v{port}_dc": self._signals.supplies.index(port) for port in self._signals.swept}

    def at(self, **volts: float) -> Self:
        """The model at these values of the voltages that its data sweep, as in `model.at(v1_dc=-1.2)`."""
        for name, value in volts.items():
            if name not in self._swept:
                raise InputError(f"model '{self.name}' has no swept voltage '{name}'; {suggestion(name, self._swept)}")
            if isinstance(value, str) or not np.isfinite(value):
                raise InputError(f"{name} is {value!r}; expected a number of volts")
        return replace(self, _bias=self._bias | {name: float(value) for name, value in volts.items()})

    def by_bias(self, waves: Waves) -> list[tuple[Self, Array]]:
        """The model at each bias of these states, with the states that belong to it."""
        if not self._swept or waves.v_dc is None:
            return [(self, np.ones(len(waves.freq_hz), bool))]
        volts = waves.v_dc.nominal.reindex(supply=list(self._signals.swept)).values
        steps = [_SAME_BIAS * self._signals.scales[self._signals.voltage(port)] for port in self._signals.swept]
        groups = np.unique(np.round(volts / steps), axis=0, return_inverse=True)[1].ravel()
        masks = (groups == group for group in range(groups.max() + 1))
        return [(self.at(**dict(zip(self._swept, volts[mask].mean(axis=0), strict=True))), mask) for mask in masks]

    def _evaluator(self, place: int) -> _Evaluator:
        bias = np.full(len(self._signals.supplies), np.nan)
        for name, value in self._bias.items():
            bias[self._swept[name]] = value
        weights = Parameters.from_flat(self.parameters.nominal.values, self._signals).weights
        return _Evaluator(self._signals, self._form, weights, place, self._centres.values, self._sags.values, bias)

    def _place(self, freq_hz: float) -> int:
        return self._signals.fundamentals.index(fundamental(self, freq_hz))

    def _diagnostics(self, place: int, a: Complex, b: Complex) -> list[tuple[Array, str]]:
        found = self._region.diagnostics(place, self._signals.names(place), a, b)
        for name, value in self._bias.items():
            low, high = self._volts.values[self._swept[name]]
            if not low - 0.01 * (high - low) <= value <= high + 0.01 * (high - low):
                doubt = f"{name} is {value:g} V, outside the fitted range of {low:.3g} to {high:.3g} V"
                found.append((np.ones(len(a), bool), doubt))
        return found

    def device(self, freq_hz: float) -> Device:
        if missing := [name for name in self._swept if name not in self._bias]:
            low, high = self._volts.values[self._swept[missing[0]]]
            raise InputError(
                f"model '{self.name}' covers {missing[0]} from {low:.3g} to {high:.3g} V: choose a bias, as in "
                f"at = {{ {missing[0]} = {(low + high) / 2:.3g} }}, or with model.at(...)"
            )
        place, signals = self._place(freq_hz), self._signals
        bind, diagnostics = self._evaluator(place), partial(self._diagnostics, place)
        return Device((self.parameters,), bind, diagnostics, signals.harmonics, signals.ports, signals.supplies)

    def predict(self, incident: Waves) -> Waves:
        """The scattered waves and DC readings that the model gives for these states' incident waves."""
        return predict(self, incident)

    def scatter(self, freq_hz: float, a: Complex) -> Real:
        """The standard deviation (state, output) of a new reading about the model, besides its declared noise."""
        constant, factor = self._unexplained.values
        scales = np.array(self._signals.scales)
        sizes = ((np.abs(a).reshape(len(a), -1) / scales[: 2 * self._signals.waves : 2]) ** 2).sum(axis=1)
        return np.sqrt(constant + sizes[:, None] * factor) * scales[self._signals.outputs]

    def _make_groups(self) -> Iterator[Quantity]:
        signals, places = self._signals, range(len(self.fundamentals))
        incident = [self._region.sweep(place, list(signals.present(place))) for place in places]
        a, dims = np.concatenate(incident), ("point", "harmonic", "port")
        numbers = {"harmonic": np.arange(1, signals.harmonics + 1), "port": np.arange(1, signals.ports + 1)}
        points = {
            "freq_hz": ("point", np.repeat(self.fundamentals, [len(one) for one in incident])),
            "drive_dbm": ("point", np.round(dbm_from_wave(a[:, 0, 0].real), 6)),
        }
        b, v_dc, i_dc = apply(
            partial(_sweeps, [self._evaluator(place) for place in places], incident), self.parameters,
            mixes=["parameter"], returns=[dims, ("point", "supply"), ("point", "supply")],
            coords=numbers | {"supply": list(signals.supplies)},
        )  # fmt: skip
        yield named_waves("A", Quantity(xr.DataArray(a, numbers | points, dims)))
        yield named_waves("B", b.assign_coords(points))
        if signals.supplies:
            yield named_supplies("v", v_dc.assign_coords(points))
            yield named_supplies("i", i_dc.assign_coords(points))

    def __repr__(self) -> str:
        return (
            f"<{self.family} '{self.name}' at {grids.describe(self.fundamentals)}: {self.taps.count} taps, "
            f"{self._form.describe()}; inputs {', '.join(self.inputs)}>"
        )
