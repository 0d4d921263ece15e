"""Between waves and the signals that a time-domain model's functions see.

Taps that do not alias hold the same information as the rotating phasors A exp(j k w t) and the bias. So the features
are those phasors' real and imaginary parts, for the waves that the data vary: the subspace of the taps that they span.

A state is one row of real columns: Re and Im of each phase-normalised A (by harmonic, then port), the same of each B,
the supplies' voltages, and their currents. A port's channels are the columns that its function gives: Re and Im of its
B at each harmonic, and then its current. A `fundamental` is given by its position among the fundamentals.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...engine import Array, Complex, Index, Real, as_pairs, stored_as
from ...rf import grids
from ..wave_data import incident_names


@stored_as("time-domain signals")
@dataclass(frozen=True)
class Signals:
    """The layout of a model's columns and features.

    supplies: the ports that have DC readings.
    inputs: the (port, frequency) of each pair of features, with a frequency as its position in `frequencies`.
    swept: the supplies whose voltage is a feature. These features come last.
    scales: what each column is divided by.
    times: the number of samples in one period of a fundamental.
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
        """The number of incident waves, which is also that of the scattered ones."""
        return self.harmonics * self.ports

    @property
    def features(self) -> int:
        """The number of features."""
        return 2 * len(self.inputs) + len(self.swept)

    @property
    def frequencies(self) -> Real:
        """All different harmonics of all fundamentals, in Hz."""
        return spectrum(self.fundamentals, self.harmonics)[0]

    @property
    def outputs(self) -> Index:
        """The columns of B and of the currents."""
        first_current = 4 * self.waves + len(self.supplies)
        return np.r_[2 * self.waves : 4 * self.waves, first_current : len(self.scales)]

    def voltage(self, supply: int) -> int:
        """The column of the voltage at this port."""
        return 4 * self.waves + self.supplies.index(supply)

    def channels(self, port: int) -> Index:
        """The columns that this port's function gives."""
        real_parts = 2 * self.waves + 2 * (self.ports * np.arange(self.harmonics) + port - 1)
        current = [self.voltage(port) + len(self.supplies)] if port in self.supplies else []
        return np.array([*np.column_stack([real_parts, real_parts + 1]).ravel(), *current])

    @cached_property
    def _turns(self) -> Complex:
        """(harmonic, time): exp(j k w t) over one period."""
        return np.exp(2j * np.pi / self.times * np.outer(np.arange(1, self.harmonics + 1), np.arange(self.times)))

    def analysis(self, port: int) -> Real:
        """(channel, time): the matrix that takes one period of the port's function to its Fourier coefficients."""
        harmonics = as_pairs(self._turns.conj()).swapaxes(1, 2).reshape(-1, self.times) * 2
        mean = np.ones((1 if port in self.supplies else 0, self.times))
        return np.vstack([harmonics, mean]) / self.times

    def input_waves(self, fundamental: int) -> dict[int, int]:
        """For the position of each wave that is an input at this fundamental, its position in `inputs`."""
        frequencies = spectrum(self.fundamentals, self.harmonics)[1][fundamental].tolist()
        keys = [(port, frequency) for frequency in frequencies for port in range(1, self.ports + 1)]
        return {wave: self.inputs.index(key) for wave, key in enumerate(keys) if key in self.inputs}

    def input_names(self, fundamental: int) -> list[str]:
        """The names of the waves that are inputs at this fundamental."""
        names = incident_names(self.harmonics, self.ports)
        return [names[wave] for wave in self.input_waves(fundamental)]

    def synthesis(self, fundamental: int) -> Real:
        """(column, time, feature): takes a state's scaled columns to its features over one period."""
        table = np.zeros((len(self.scales), self.times, self.features))
        for wave, pair in self.input_waves(fundamental).items():
            turns = self._turns[wave // self.ports]
            table[2 * wave : 2 * wave + 2, :, 2 * pair : 2 * pair + 2] = as_pairs(np.stack([turns, 1j * turns]))
        for feature, supply in enumerate(self.swept, start=2 * len(self.inputs)):
            table[self.voltage(supply), :, feature] = 1
        return table

    def sampled(self, scaled: Real, fundamental: Index) -> Real:
        """The features (state, time, feature) of scaled states (state, column), each at its fundamental."""
        features = np.empty((len(scaled), self.times, self.features))
        for position in np.unique(fundamental).tolist():
            states = fundamental == position
            features[states] = np.tensordot(scaled[states], self.synthesis(position), 1)
        return features

    def incident_power(self, scaled: Real) -> Real:
        """(state): the sum of the squares of the scaled incident waves, from scaled states (state, column)."""
        return (scaled[:, : 2 * self.waves] ** 2).sum(axis=1)


def spectrum(fundamentals: Sequence[float], harmonics: int) -> tuple[Real, Index]:
    """All different frequencies, and the position among them of each (fundamental, harmonic)."""
    all_harmonics = grids.cluster(np.outer(fundamentals, np.arange(1, harmonics + 1)).ravel())
    frequencies, positions = np.unique(all_harmonics, return_inverse=True)
    return frequencies, positions.reshape(-1, harmonics)


def rms(values: Array) -> Real:
    """The root mean square along the first axis."""
    return np.sqrt((np.abs(values) ** 2).mean(axis=0))
