"""The size of a tabulated model's misfit, from its residuals.

Variances are those of one real part, for each channel: a scattered wave or a DC current.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...engine import Array, Complex, Index, Real
from ..model_error.function import ErrorSizes
from ..model_error.sizing import States, by_channel, by_output
from ..wave_data import incident_names
from .evaluation import Evaluator
from .forms import Polynomial, as_channels
from .left_out_drives import interpolation_errors
from .measurements import Measurements
from .regression import NominalFit

_KERNEL_WIDTH, _KERNEL_CENTRES, _MOST_SHAPES = 0.7, 150, 40  # of the smooth shapes that are sought in the residuals
_USUAL_LOAD = 0.35  # of the largest wave: how far from the bench's load a model of small tones is used
_LEAST_FREEDOM = 0.05
_SAME_STATE = 0.01  # of each input's reach: states nearer to each other than this are repeats
_BEYOND_CHANCE = 6  # times the noise's mean square, which a tone's few states then all but never reach
_CLEARLY = 3  # standard deviations
_ROUNDING = 1e-5  # of an output: a misfit below this may be that of a file's digits

# These factors on a standard uncertainty were set on the devices of benchmarks/model_error.py.
_MISFIT_FACTOR = 1.35  # between the measured loads a misfit can be larger than at them
_SECOND_ORDER_FACTOR = 1.45  # the tones show neither the products of two inputs nor, with four phases, Im(A^2)


def _smooth_shapes(design: Real, places: Complex, count: int) -> Real:
    """(member, shape): the smoothest orthonormal functions of the inputs that the form's columns cannot follow."""
    centres = places[:: -(-len(places) // _KERNEL_CENTRES)]
    distances = (np.abs(places[:, None] - centres) ** 2).sum(axis=-1)
    kernels = np.exp(-distances / (2 * _KERNEL_WIDTH**2))
    fitted = np.linalg.qr(design / np.maximum(np.linalg.norm(design, axis=0), 1e-300))[0]
    shapes, strengths, _ = np.linalg.svd(kernels - fitted @ (fitted.T @ kernels), full_matrices=False)
    return shapes[:, : min(count, int((strengths > 1e-7).sum()))]


@dataclass(frozen=True, eq=False)
class Residuals:
    """A fit's residuals, split into noise and the form's misfit.

    declared_variance: (point, member, output), what the declared uncertainties give each residual.
    """

    fit: NominalFit
    declared_variance: Real

    @cached_property
    def states(self) -> States:
        return states_of(self.fit.data, self.fit.form.inputs, self.is_first_order)

    @property
    def is_first_order(self) -> bool:
        """Whether the form is linear in its inputs, as X-parameters are, and so is used beyond its small tones."""
        form = self.fit.form
        return isinstance(form, Polynomial) and form.linear and len(form.by_column) == 1 + 2 * len(form.inputs)

    def _channels(self, squares: Real) -> Real:
        return by_channel(squares, self.fit.data.wave_count)

    @cached_property
    def _freedom(self) -> Real:
        return self._channels(self.fit.freedom) * self.fit.data.points.weights[..., None]

    @cached_property
    def _dof(self) -> Real:
        return np.maximum(self._freedom.sum(axis=1), 1e-9)

    @cached_property
    def _total(self) -> Real:
        """(point, channel): the sum of the squared residuals."""
        return self._channels(self.fit.residuals**2).sum(axis=1)

    def _chance(self, dof: Real) -> Real:
        """(point, channel): the relative standard deviation of a sum of squares of noise. A wave has two parts."""
        parts = np.where(np.arange(self._total.shape[-1]) < self.fit.data.wave_count, 2, 1)
        return np.sqrt(2 / np.maximum(dof * parts, 1))

    @cached_property
    def _smooth(self) -> tuple[Real, Real]:
        """The sum of squares (point, channel) that smooth functions of the inputs explain, and their number (point, 1).

        They may take half of the spare states.
        """
        data, designs = self.fit.data, self.fit.data.design(self.fit.form)
        places = self.states.offsets / self.states.reach[:, None]
        squares, counts = np.zeros(self._total.shape), np.zeros((len(designs), 1))
        for point, members in enumerate(data.points.counts):
            count = min(int(self._dof[point].min() + 1e-6) // 2, _MOST_SHAPES)
            shapes = _smooth_shapes(designs[point, :members], places[point, :members], count)
            squares[point] = self._channels((shapes.T @ self.fit.residuals[point, :members]) ** 2).sum(axis=0)
            counts[point] = shapes.shape[1]
        return squares, counts

    @cached_property
    def noise(self) -> Real:
        """(point, channel): the variance of one reading, whether or not it was declared.

        Undeclared noise is what no smooth function explains. It grows no faster than the drive, and a misfit does, so
        the other drives of a sweep limit it too.
        """
        smooth, shapes = self._smooth
        declared = self._channels(self.declared_variance).sum(axis=1) / self._dof
        rough_dof = np.maximum(self._dof - shapes, 1e-9)
        rough = np.maximum(self._total - smooth, 0) / rough_dof
        limits = np.where(rough_dof > 0.5, rough * np.exp(3 * self._chance(rough_dof)), np.inf)
        drive = self.fit.data.points.drive
        for sweep in self.fit.data.points.sweeps:
            rise = np.maximum(drive[sweep, None] / drive[sweep], 1) ** 2
            rough[sweep] = np.minimum(rough[sweep], (rise[..., None] * limits[sweep]).min(axis=1))
        return np.where(rough > declared * (1 + 2 * self._chance(rough_dof)), rough, declared)

    @cached_property
    def _shows_misfit(self) -> Array:
        """(point, channel): whether the residuals are beyond doubt more than noise, there or over all the points."""
        smooth, shapes = self._smooth
        noise = np.maximum(self.noise, 1e-200)
        of_smooth = np.log(smooth / np.maximum(shapes, 1) / noise + 1e-9) / np.hypot(
            self._chance(shapes), self._chance(self._dof - shapes)
        )
        of_all = np.log(self._total / self._dof / noise + 1e-9) / self._chance(self._dof)
        scores = np.array([of_smooth, of_all])
        together = np.clip(scores, -3, None).sum(axis=1) / np.sqrt(len(noise))
        return np.asarray((scores > _CLEARLY).any(axis=0) | (together > _CLEARLY).any(axis=0))

    @cached_property
    def misfit_share(self) -> Real:
        """(point, channel): the share of the squared residuals that is clearly more than noise."""
        smooth, shapes = self._smooth
        of_all = self._total - self.noise * self._dof * (1 + self._chance(self._dof))
        of_smooth = smooth - self.noise * shapes * (1 + self._chance(shapes))
        excess = np.where(self._shows_misfit, np.maximum(np.maximum(of_all, of_smooth), 0), 0)
        return excess / np.maximum(self._total, 1e-300)

    def noise_share(self, unexplained: Real) -> Real:
        """(point, output): the share of these unexplained variances that is noise, and so belongs to "model fit"."""
        misfit = self.misfit_share * self._total / self._dof
        share = 1 - misfit / np.maximum(self._channels(unexplained), 1e-300)
        return by_output(np.clip(share, 0, 1), self.fit.data.wave_count)

    @cached_property
    def misfit(self) -> Real:
        """(point, member, channel): the square of the form's error near each state."""
        seen = self._channels(self.fit.residuals**2) / np.maximum(self._freedom, _LEAST_FREEDOM)
        return _MISFIT_FACTOR**2 * seen * self.misfit_share[:, None] + self._hidden_misfit[:, None]

    @property
    def _hidden_misfit(self) -> Real:
        """(point, channel): half the variance that noise can hide, once any output shows that the form is not exact."""
        readings = self._channels(self.fit.outputs**2).sum(axis=1).max(axis=0)
        shown = (self.misfit_share * self._total > _ROUNDING**2 * readings + 1e-30).any()
        return self.noise * self._chance(self._dof) / 2 if shown else np.zeros(self.noise.shape)

    @cached_property
    def prediction_noise(self) -> Real:
        """(point, member, channel): the variance that noise gives the fit at each state."""
        return self.noise[:, None] * (1 - self._freedom)

    def point_of_repeats(self) -> int | None:
        """The first point whose only spare states repeat others, so that they show noise but no misfit; or None."""
        states, counts = self.states, self.fit.data.points.counts
        terms = np.rint(counts - self._dof.min(axis=-1)).astype(int)
        for point in range(len(counts)) if states.inputs else ():
            places = states.offsets[point, : counts[point]] / states.reach[point]
            for _ in range(terms[point]):
                places = places[np.abs(places - places[:1]).max(axis=-1) > _SAME_STATE]
            if not len(places):
                return point
        return None

    def growth(self) -> Real:
        """(point, input, channel): the square of the misfit at each input's reach."""
        states = self.states
        shares = (np.abs(states.offsets) / states.reach[:, None]) ** 4 * states.weights[..., None]
        shares /= shares.sum(axis=1, keepdims=True)
        if not self.is_first_order:
            return np.einsum("pmi,pmc->pic", shares, self.misfit)
        # The terms of second order may lie under the noise at the tones' size, and yet rule at a load's. There they are
        # taken from the first-order terms that only a nonlinearity makes, XT and XY, over the largest wave.
        seen = np.einsum("pmi,pmc->pic", shares, self._channels(self.fit.residuals**2))
        noise = np.einsum("pmi,pmc->pic", shares, self._freedom) * self.noise[:, None]
        data = self.fit.data
        slopes = as_channels(self.fit.coefficients, data.wave_count)
        nonlinear = np.abs(slopes[:, 1::2] + 1j * slopes[:, 2::2]) / 2
        tones = states.reach * states.drive[:, None]
        expected = (nonlinear * (tones**2 / _largest_wave(data)[:, None])[..., None]) ** 2
        return _SECOND_ORDER_FACTOR**2 * np.clip(expected, np.maximum(seen - _BEYOND_CHANCE * noise, 0), seen + noise)


def _largest_wave(data: Measurements) -> Real:
    """(point): the largest wave at the fundamental."""
    return np.maximum(data.points.drive, data.mean(np.abs(data.b[..., 0, :]).max(axis=-1)))


def states_of(data: Measurements, inputs: tuple[str, ...], is_first_order: bool) -> States:
    names = incident_names(*data.a.shape[-2:])
    positions = tuple(sorted(names.index(name) for name in inputs))
    largest_wave = _largest_wave(data) / data.points.drive
    least_radius = _USUAL_LOAD if is_first_order else 0.0
    return States(data.a, data.points.weights, data.points.drive, positions, largest_wave, least_radius)


def with_dropped_terms(sizes: ErrorSizes, form: Polynomial, shape: tuple[int, int], dropped: Real) -> ErrorSizes:
    """The sizes of a polynomial that is cut to its linear terms. `dropped` (node, term, output) is zero in those.

    What is missing grows as the square of each input, from zero. It is sized on a ring halfway out.
    """
    radii = np.abs(sizes.centres.values) + sizes.radii.values
    drive, wave_count = sizes.drive.values, shape[0] * shape[1]
    ring = np.exp(2j * np.pi * np.arange(16) / 16) / 2
    a = np.zeros((*radii.shape, len(ring), wave_count), complex)
    for place, position in enumerate(sizes.inputs):
        a[:, place, :, position] = np.outer(radii[:, place] * drive, ring)
    missing = form.columns(a.reshape(*a.shape[:-1], *shape), np.ones(3)) @ dropped[:, None]
    growth = 4 * np.sqrt(by_channel(missing**2, wave_count).mean(axis=2))
    growth[..., :wave_count] /= drive[:, None, None]
    return replace(
        sizes,
        centres=sizes.centres * 0,
        radii=sizes.radii.copy(data=radii),
        reach=sizes.reach.copy(data=1e-6 * radii),
        growth=sizes.growth.copy(data=growth),
        power=2.0,
        wavenumber=2.5,
        rise=sizes.rise * 0,
    )


def sizes_of_sweep(
    residuals: Residuals,
    states: States,
    sweep: Index,
    evaluator: Evaluator,
    table: list[Real],
    setting: Mapping[str, Any],
    position: float,
) -> ErrorSizes:
    """The sizes at the points `sweep`, whose nominal coefficients, drives and voltages are in `table`."""
    states = states.of_nodes(sweep)
    between, ends = interpolation_errors(states, evaluator, table, residuals.prediction_noise[sweep])
    return states.sizes(
        setting,
        position,
        form=states.relative(states.by_patch(residuals.misfit[sweep], states.radii)),
        misfits=residuals.fit.residuals[sweep],
        growth=states.relative(residuals.growth()[sweep]),
        terms=3 if residuals.is_first_order else residuals.fit.coefficients.shape[1],
        interpolation=between,
        ends=ends,
        tabulated=True,
    )
