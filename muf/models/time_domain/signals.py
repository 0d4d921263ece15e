"""Between waves and the signals that a time-domain model's functions see.

Taps that do not alias hold the same information as the rotating phasors A exp(j k w t) and the bias. So the features
are those phasors' real and imaginary parts, for the waves that the data vary: the subspace of the taps that they span.

A state is one row of real columns: Re and Im of each phase-normalised A (by harmonic, then port), the same of each B,
the supplies' voltages, and their currents.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...engine import Array, Complex, Index, InputError, Real, as_pairs, stored_as, suggestion
from ...rf import grids
from ...rf.waves import phase_turns
from ..wave_data import suffixes

_FAINT, _CLEAR = 1e-3, 1e-2  # of the largest wave: an input's own movement is never enough, and always enough
_STANDS_OUT = 8  # the ratio of the 97th percentile to the median, which for noise is 2.2
_SWEPT = 0.01  # of a supply's voltage


def as_columns(a: Complex, b: Complex, v_dc: Real | None = None, i_dc: Real | None = None) -> Real:
    back = phase_turns(a, np.arange(1, a.shape[-2] + 1)).conj()
    parts = [as_pairs(wave).reshape(*wave.shape[:-2], -1) for wave in (a * back, b * back)]
    parts += [one for one in (v_dc, i_dc) if one is not None]
    lead = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return np.concatenate([np.broadcast_to(part, (*lead, part.shape[-1])) for part in parts], axis=-1)


@stored_as("time-domain signals")
@dataclass(frozen=True)
class Signals:
    """inputs: the (port, frequency) of each pair of features, with a frequency's place in `frequencies`.
    swept: the supplies whose voltage is a feature. scales: what each column is divided by.
    times: the samples in one period of a fundamental.
    """

    fundamentals: tuple[float, ...]
    harmonics: int
    ports: int
    supplies: tuple[int, ...]
    inputs: tuple[tuple[int, int], ...]
    swept: tuple[int, ...]
    scales: tuple[float, ...]
    times: int

    @property
    def waves(self) -> int:
        return self.harmonics * self.ports

    @property
    def features(self) -> int:
        return 2 * len(self.inputs) + len(self.swept)

    @property
    def frequencies(self) -> Real:
        return spectrum(self.fundamentals, self.harmonics)[0]

    @property
    def outputs(self) -> Index:
        """The columns of B and of the currents."""
        currents = 4 * self.waves + len(self.supplies)
        return np.r_[2 * self.waves : 4 * self.waves, currents : len(self.scales)]

    def voltage(self, supply: int) -> int:
        return 4 * self.waves + self.supplies.index(supply)

    def channels(self, port: int) -> Index:
        """The columns that this port's function gives."""
        own = 2 * self.waves + 2 * (self.ports * np.arange(self.harmonics) + port - 1)
        current = [self.voltage(port) + len(self.supplies)] if port in self.supplies else []
        return np.array([*np.column_stack([own, own + 1]).ravel(), *current])

    @cached_property
    def _turns(self) -> Complex:
        return np.exp(2j * np.pi / self.times * np.outer(np.arange(1, self.harmonics + 1), np.arange(self.times)))

    def analysis(self, port: int) -> Real:
        """(channel, time): the Fourier coefficients of the port's function."""
        rows = as_pairs(self._turns.conj()).swapaxes(1, 2).reshape(-1, self.times) * 2
        return np.vstack([rows, np.ones((int(port in self.supplies), self.times))]) / self.times

    def present(self, fundamental: int) -> dict[int, int]:
        """For each wave that is an input at this fundamental, its place in `inputs`."""
        places = spectrum(self.fundamentals, self.harmonics)[1][fundamental].tolist()
        waves = [(port, place) for place in places for port in range(1, self.ports + 1)]
        return {wave: self.inputs.index(key) for wave, key in enumerate(waves) if key in self.inputs}

    def names(self, fundamental: int) -> list[str]:
        return [f"A{suffixes(self.harmonics, self.ports)[wave]}" for wave in self.present(fundamental)]

    def synthesis(self, fundamental: int) -> Real:
        """(column, time, feature): the features over one period, from scaled columns."""
        table = np.zeros((len(self.scales), self.times, self.features))
        for wave, place in self.present(fundamental).items():
            turns = self._turns[wave // self.ports]
            table[2 * wave : 2 * wave + 2, :, 2 * place : 2 * place + 2] = as_pairs(np.stack([turns, 1j * turns]))
        for place, supply in enumerate(self.swept, 2 * len(self.inputs)):
            table[self.voltage(supply), :, place] = 1
        return table

    def sampled(self, scaled: Real, fundamental: Index) -> Real:
        """The features (state, time, feature) of states (state, column), each at its own fundamental."""
        x = np.empty((len(scaled), self.times, self.features))
        for place in np.unique(fundamental).tolist():
            x[fundamental == place] = np.tensordot(scaled[fundamental == place], self.synthesis(place), 1)
        return x


def spectrum(fundamentals: Sequence[float], harmonics: int) -> tuple[Real, Index]:
    """All different frequencies, and the place among them of each (fundamental, harmonic)."""
    every = grids.cluster(np.outer(fundamentals, np.arange(1, harmonics + 1)).ravel())
    frequencies, places = np.unique(every, return_inverse=True)
    return frequencies, places.reshape(-1, harmonics)


def rms(values: Array) -> Real:
    return np.sqrt((np.abs(values) ** 2).mean(axis=0))


def _beside(values: Array, echoed: Array) -> Real:
    """The size of what is left of each value when its column's share of the same column of `echoed` is taken out."""
    share = (values * echoed.conj()).mean(axis=0) / np.maximum(rms(echoed) ** 2, 1e-300)
    return np.abs(values - share * echoed)


def varied_waves(a: Complex, b: Complex, noise: Real) -> Array:
    """(harmonic, port): which incident waves the states of one fundamental set freely.

    A wave that is only the echo of B from a fixed termination would let the fit read B off it, and learn the bench.
    """
    left, largest = _beside(a, b), max(rms(a).max(), rms(b).max())
    own, sizes = rms(left), np.maximum(np.abs(a), np.abs(b)).max(axis=(1, 2), keepdims=True)
    varied = (own > np.maximum(_FAINT * largest, 4 * rms(noise))) & (own > np.minimum(0.3 * rms(a), _CLEAR * largest))
    # A small tone in some of the states stands out from the others, as neither noise nor drift does.
    middle, peak = np.quantile([left, left / sizes], [0.5, 0.97], axis=1)
    varied |= (peak > _STANDS_OUT * middle).all(axis=0) & (peak[0] > np.maximum(_FAINT * largest, 8 * rms(noise)))
    varied[0, 0] = True
    return varied


def named_waves(inputs: Sequence[str], harmonics: int, ports: int, source: str) -> Array:
    every = [f"A{suffix}" for suffix in suffixes(harmonics, ports)]
    inputs = [inputs] if isinstance(inputs, str) else inputs
    for name in inputs:
        if name not in every:
            raise InputError(f"inputs: {source} has no wave '{name}'; {suggestion(str(name), every)}")
    return np.isin(every, ["A11", *inputs]).reshape(harmonics, ports)


def sags(signals: Signals, scaled: Real) -> Real:
    """(supply): the slope of each voltage that was not swept against its own current, in the scaled columns."""
    v_dc, i_dc = np.split(scaled[:, 4 * signals.waves :], 2, axis=1)
    slopes = (v_dc * i_dc).mean(axis=0) / np.maximum(rms(i_dc) ** 2, 1e-6)
    return np.where(np.isin(signals.supplies, signals.swept), 0.0, slopes)


def swept_supplies(v_dc: Real, i_dc: Real, noise: Real) -> Array:
    """(supply): which voltages were set to several values, and did not just sag with their own current."""
    moved = v_dc - v_dc.mean(axis=0)
    clear = np.maximum(_SWEPT * np.maximum(rms(v_dc), 0.5), 4 * rms(noise))
    return (rms(_beside(moved, i_dc - i_dc.mean(axis=0))) > clear) | (rms(moved) > 5 * clear)
