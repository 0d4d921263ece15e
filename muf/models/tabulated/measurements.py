"""Load-pull states sorted into operating points, and what they can determine."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...engine import Array, Complex, InputError, Real, as_pairs, suggestion, whitener
from ...rf.waves import Waves
from ..wave_data import check_waves, independent_u, normalised, pick, suffixes
from . import operating_points
from .forms import Form
from .operating_points import Labels, OperatingPoints

LOAD_PULL, SMALL_TONE = 3e-3, 2e-4  # of the largest wave: the least movement of an input that counts as each
_MOST_GAIN = 20.0  # from the error of one state to that of a prediction amid the states
_PROBES = 300


@dataclass(frozen=True, eq=False)
class Measurements:
    """Nominal, phase-normalised values as (point, member, ...). Padding repeats a state, with a weight of zero."""

    waves: Waves
    points: OperatingPoints
    a: Complex
    b: Complex

    @staticmethod
    def of(waves: Waves, group_by: Labels, bias_by: Labels, least_states: int) -> "Measurements":
        check_waves(waves)
        if len(waves.ports) < 2:
            raise InputError(f"{waves.source} has one port; a load-dependent model needs the waves at the output too")
        points = operating_points.find(waves, group_by, least_states, bias_by)
        operating_points.check_bias(waves, points)
        return Measurements.at(waves, points)

    @staticmethod
    def at(waves: Waves, points: OperatingPoints) -> "Measurements":
        a, b = normalised(waves.a.nominal.values[points.members], waves.b.nominal.values[points.members])
        return Measurements(waves, points, a, b)

    @property
    def count(self) -> int:
        """Of the waves in one direction."""
        return self.a.shape[-2] * self.a.shape[-1]

    @property
    def names(self) -> list[str]:
        """The incident waves other than the drive."""
        return [f"A{suffix}" for suffix in suffixes(*self.a.shape[-2:])[1:]]

    @cached_property
    def outputs(self) -> Real:
        i_dc = np.zeros((len(self.waves.freq_hz), 0)) if self.waves.i_dc is None else self.waves.i_dc.nominal.values
        return np.concatenate([as_pairs(self.b).reshape(*self.b.shape[:2], -1), i_dc[self.points.members]], axis=-1)

    def mean(self, values: Array) -> Array:
        """Over each point's states."""
        return (self.points.weights * values).sum(axis=1) / self.points.counts

    @cached_property
    def frames(self) -> Real:
        """(point, 3): Re and Im of the mean of A21/|A11|, and its spread about that."""
        if self.a.shape[-1] < 2:
            return np.ones((len(self.a), 3))
        ratio = self.a[..., 0, 1] / self.a[..., 0, 0].real
        centre = self.mean(ratio)
        spread = np.sqrt(self.mean(np.abs(ratio - centre[:, None]) ** 2))
        return np.column_stack([centre.real, centre.imag, np.where(spread > 0, spread, 1)])

    def inputs(self, given: str | Sequence[str]) -> tuple[str, ...]:
        names = [given] if isinstance(given, str) else list(given)
        for name in names:
            if name not in self.names:
                raise InputError(f"inputs: {self.waves.source} has no input '{name}'; {suggestion(name, self.names)}")
        if not names or len(set(names)) < len(names):
            raise InputError(f"inputs is {names}; expected one or more of {', '.join(self.names)}, none twice")
        return tuple(names)

    def _movement(self, name: str) -> Real:
        """(point): how far a wave moves by itself, and not just as the echo of B from a fixed termination."""
        a, b = pick(self.a, name), pick(self.b, name)
        echo = self.mean(a * b.conj()) / np.maximum(self.mean(np.abs(b) ** 2), 1e-300)
        left = (a - echo[:, None] * b, a - self.mean(a)[:, None])
        return np.sqrt(np.minimum(*(self.mean(np.abs(one) ** 2) for one in left)))

    def moves(self, name: str, least: float) -> Array:
        """(point): whether this wave was varied, well above its noise."""
        largest = np.maximum(self.points.drive, self.mean(np.abs(self.b[..., 0, :]).max(axis=-1)))
        noise = self.mean(pick(independent_u(self.waves.a), name)[self.points.members])
        return self._movement(name) > np.maximum(least * largest, 4 * noise)

    def check_moves(self, inputs: Sequence[str], family: str, least: float = LOAD_PULL) -> None:
        for name in inputs:
            if not (moving := self.moves(name, least if name == "A21" else SMALL_TONE)).all():
                lack = "it has only one load" if name == "A21" else f"it lacks a tone on {name}"
                remedy = (
                    "several loads, on rings of" if name == "A21" else f"a tone on {name}, well above the noise, at"
                )
                other = "" if name == "A21" else f", or leave {name} out of `inputs`"
                raise self.refusal(
                    family, int(moving.argmin()), f"{lack}. Measure {remedy} three or more phases{other}"
                )

    def refusal(self, family: str, point: int, reason: str) -> InputError:
        return InputError(
            f"{self.waves.source} cannot fix {family} at {self.points.describe(point)}, "
            f"which has {self.points.counts[point]} states: {reason}"
        )

    def following(self, inputs: Sequence[str]) -> tuple[bool, ...]:
        """For each input, whether its size is nearer to proportional to the drive than to constant."""
        found = []
        for name in inputs:
            sizes = np.log(np.abs(pick(self.a, name)).max(axis=1) + 1e-300), np.log(self.points.drive)
            y, x = (np.concatenate([one[sweep] - one[sweep].mean() for sweep in self.points.sweeps]) for one in sizes)
            found.append(bool(x @ y >= 0.5 * (x @ x)))
        return tuple(found)

    def design(self, form: Form) -> Real:
        return form.columns(self.a, self.frames[:, None]) * self.points.weights[..., None]

    @cached_property
    def probes(self) -> Complex:
        """(point, probe, harmonic, port): incident waves between pairs of measured states."""
        steps = np.arange(1, _PROBES + 1)[:, None] * np.sqrt([2, 3, 5]) % 1
        places = (steps[:, :2].T[:, None] * self.points.counts[:, None]).astype(int)
        first, second = (self.a[np.arange(len(self.a))[:, None], one] for one in places)
        return first + (0.25 + 0.5 * steps[:, 2, None, None]) * (second - first)

    def undetermined(self, form: Form) -> int | None:
        """A point whose states leave the form's values between them open, if there is one.

        Rank alone would not tell: on a real bench one ring is never quite a circle.
        """
        between = form.columns(self.probes, self.frames[:, None])
        for point, design in enumerate(self.design(form)):
            try:
                gain = np.linalg.norm(between[point] @ whitener(design), axis=-1).max()
            except InputError:
                return point
            if not gain < _MOST_GAIN:
                return point
        return None

    def check_determined(self, form: Form, family: str, remedy: str) -> None:
        if (point := self.undetermined(form)) is not None:
            raise self.refusal(family, point, remedy)
