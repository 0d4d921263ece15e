"""Load-pull states sorted into operating points, and what they can determine."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...engine import Array, Complex, InputError, Real, whitener
from ...rf.waves import Waves
from ..options import as_names, check_inputs
from ..wave_data import check_waves, incident_names, independent_u, normalised, pick, real_columns
from . import operating_points
from .forms import Form
from .operating_points import Labels, OperatingPoints

# The least movement of an input, as a share of the largest wave, that counts as a load-pull and as a small tone.
LOAD_PULL, SMALL_TONE = 3e-3, 2e-4
_MOST_GAIN = 20.0  # from the error of one state to that of a prediction amid the states
_PROBES = 300


@dataclass(frozen=True, eq=False)
class Measurements:
    """Measured waves, with their nominal, phase-normalised values `a` and `b` as (point, member, harmonic, port).

    A point with fewer states than the others is padded with repeats of its last, whose weight is zero.
    """

    waves: Waves
    points: OperatingPoints
    a: Complex
    b: Complex

    @staticmethod
    def from_load_pull(waves: Waves, group_by: Labels, bias_by: Labels, least_states: int) -> "Measurements":
        """Check the waves, and sort them into operating points of at least `least_states` states."""
        check_waves(waves)
        if len(waves.ports) < 2:
            raise InputError(f"{waves.source} has one port; a load-dependent model needs the waves at the output too")
        points = operating_points.find(waves, group_by, least_states, bias_by)
        operating_points.check_bias(waves, points)
        return Measurements.at_points(waves, points)

    @staticmethod
    def at_points(waves: Waves, points: OperatingPoints) -> "Measurements":
        """Sort the waves into operating points that are known already."""
        a, b = normalised(waves.a.nominal.values[points.members], waves.b.nominal.values[points.members])
        return Measurements(waves, points, a, b)

    @property
    def wave_count(self) -> int:
        """The number of incident waves, which is also that of the scattered ones."""
        return self.a.shape[-2] * self.a.shape[-1]

    @property
    def possible_inputs(self) -> list[str]:
        """The names of the incident waves other than the drive."""
        return incident_names(*self.a.shape[-2:])[1:]

    @cached_property
    def outputs(self) -> Real:
        """(point, member, output): Re and Im of each scattered wave, and then the currents."""
        currents = [] if self.waves.i_dc is None else [self.waves.i_dc.nominal.values[self.points.members]]
        return real_columns([self.b], currents)

    @property
    def drive_offsets(self) -> Real:
        """(point, member): each state's |A11|, less its point's mean."""
        return self.a[..., 0, 0].real - self.points.drive[:, None]

    def mean(self, values: Array) -> Array:
        """The mean of values (point, member) over each point's states."""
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

    def _movement(self, name: str) -> Real:
        """(point): how far a wave moves by itself, and not just as the echo of B from a fixed termination."""
        a, b = pick(self.a, name), pick(self.b, name)
        termination = self.mean(a * b.conj()) / np.maximum(self.mean(np.abs(b) ** 2), 1e-300)
        beside_echo = self.mean(np.abs(a - termination[:, None] * b) ** 2)
        about_mean = self.mean(np.abs(a - self.mean(a)[:, None]) ** 2)
        return np.sqrt(np.minimum(beside_echo, about_mean))

    def is_varied(self, name: str, least_movement: float) -> Array:
        """(point): whether this wave was varied by that share of the largest wave, and well above its noise."""
        largest_wave = np.maximum(self.points.drive, self.mean(np.abs(self.b[..., 0, :]).max(axis=-1)))
        noise = self.mean(pick(independent_u(self.waves.a), name)[self.points.members])
        return self._movement(name) > np.maximum(least_movement * largest_wave, 4 * noise)

    def choose_inputs(
        self, inputs: str | Sequence[str], subject: str, least_a21_movement: float = LOAD_PULL
    ) -> tuple[str, ...]:
        """The inputs that the user named, once it is checked that each exists and was varied at every point.

        `subject` is what a refusal says cannot be fixed, such as "a Cardiff model".
        """
        names = as_names(inputs)
        check_inputs(names, self.possible_inputs, self.waves.source, "input")
        if not names or len(set(names)) < len(names):
            raise InputError(
                f"inputs is {names}; expected one or more of {', '.join(self.possible_inputs)}, none twice"
            )
        for name in names:
            if name == "A21":
                varied = self.is_varied(name, least_a21_movement)
                reason = "it has only one load. Measure several loads, on rings of three or more phases"
            else:
                varied = self.is_varied(name, SMALL_TONE)
                reason = (
                    f"it lacks a tone on {name}. Measure a tone on {name}, well above the noise, at three or more "
                    f"phases, or leave {name} out of `inputs`"
                )
            if not varied.all():
                raise self.refusal(subject, int(varied.argmin()), reason)
        return tuple(names)

    def refusal(self, subject: str, point: int, reason: str) -> InputError:
        """The error that says why the states of this point cannot fix `subject`."""
        return InputError(
            f"{self.waves.source} cannot fix {subject} at {self.points.describe(point)}, "
            f"which has {self.points.counts[point]} states: {reason}"
        )

    def growth_exponent(self, values: Array) -> float:
        """The power of the drive with which the largest of the values (point, member) grows. With one drive it is 1."""

        def about_sweep_mean(logarithms: Real) -> Real:
            return np.concatenate([logarithms[sweep] - logarithms[sweep].mean() for sweep in self.points.sweeps])

        log_size = about_sweep_mean(np.log(np.abs(values).max(axis=1) + 1e-300))
        log_drive = about_sweep_mean(np.log(self.points.drive))
        return float(log_drive @ log_size / (log_drive @ log_drive)) if log_drive @ log_drive > 0 else 1.0

    def follow_drive(self, inputs: Sequence[str]) -> tuple[bool, ...]:
        """For each input, whether its size is nearer to proportional to the drive than to constant."""
        return tuple(self.growth_exponent(pick(self.a, name)) >= 0.5 for name in inputs)

    def design(self, form: Form) -> Real:
        """(point, member, column): the form's columns at the states, weighted."""
        return form.columns(self.a, self.frames[:, None]) * self.points.weights[..., None]

    @cached_property
    def probes(self) -> Complex:
        """(point, probe, harmonic, port): incident waves between pairs of measured states, chosen quasi-randomly."""
        fractions = np.arange(1, _PROBES + 1)[:, None] * np.sqrt([2, 3, 5]) % 1
        pairs = (fractions[:, :2].T[:, None] * self.points.counts[:, None]).astype(int)
        first, second = (self.a[np.arange(len(self.a))[:, None], members] for members in pairs)
        return first + (0.25 + 0.5 * fractions[:, 2, None, None]) * (second - first)

    def undetermined_point(self, form: Form) -> int | None:
        """The first point whose states do not fix the form's values between them, or None.

        Rank alone would not tell: on a real bench one ring is never quite a circle.
        """
        at_probes = form.columns(self.probes, self.frames[:, None])
        for point, design in enumerate(self.design(form)):
            try:
                gain = np.linalg.norm(at_probes[point] @ whitener(design), axis=-1).max()
            except InputError:
                return point
            if not gain < _MOST_GAIN:
                return point
        return None

    def check_determined(self, form: Form, subject: str, reason: str) -> None:
        """Refuse, with this reason, a form that the states of some point do not fix."""
        if (point := self.undetermined_point(form)) is not None:
            raise self.refusal(subject, point, reason)
