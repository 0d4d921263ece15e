"""The quadratic poly-harmonic distortion model (Cai et al., doi:10.1109/TMTT.2015.2416232). For each input A:

B_pk = XF_pk + XS A + XT conj(A) + XU A^2 + XV conj(A)^2 + XW |A|^2

Either one set holds for the whole chart at each drive, or each circle of loads has its own. On a circle |A|^2 is a
constant, so there XW is left to the interpolation between the circles.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ....engine import Array, Complex, InputError, Quantity, Real, apply, named_group, stored_as, suggestion
from ....rf.waves import Waves
from .. import fourier, regression
from ..forms import Form, Polynomial, Quadratic, in_frame, monomials, named_terms
from ..load_model import LoadModel, fitted_fields
from ..measurements import Measurements
from ..operating_points import Labels

FORMS = ("chart", "circle")
_ON_CIRCLE = Polynomial(("A21",), (((0, 0),), ((1, 1),), ((2, 2),)), (True,))
_MOST_CIRCLES = 10


def _by_circle(spread: Real, coefficients: Real, drive: Real) -> Real:
    """(..., circle, term, output), for departures from the centre in sqrt(W)."""
    sets = coefficients.reshape(*coefficients.shape[:-2], -1, 5, coefficients.shape[-1])
    return sets / ((spread * drive)[..., None] ** np.array([0, 1, 1, 2, 2]))[..., None, :, None]


@stored_as("circles form")
@dataclass(frozen=True, eq=False)
class Circles(Form):
    """Five terms on each circle about the centre of the loads, blended linearly in the square of the radius.

    radii: in units of the loads' spread.
    """

    inputs: tuple[str, ...]
    radii: tuple[float, ...]

    def columns(self, a: Complex, frame: Real) -> Real:
        x = in_frame(a, frame)
        terms = _ON_CIRCLE.of_inputs([x], x.shape)
        if len(self.radii) == 1:
            return terms
        knots, square = np.array(self.radii) ** 2, np.abs(x)[..., None] ** 2
        left = np.clip(np.searchsorted(knots, square) - 1, 0, len(knots) - 2)
        along, place = (square - knots[left]) / np.diff(knots)[left], np.arange(len(knots))
        shares = (place == left) * (1 - along) + (place == left + 1) * along
        return (shares[..., None] * terms[..., None, :]).reshape(*x.shape, -1)

    def powers(self) -> tuple[Array, Array]:
        return np.full(5 * len(self.radii), -1), np.zeros(5 * len(self.radii), int)

    def diagnostics(self, a: Complex, frame: Real) -> list[tuple[Array, str]]:
        ratio = np.abs(in_frame(a, frame)) / self.radii[0]
        if len(self.radii) > 1 or not (ratio < 0.85).any():
            return []
        return [
            (ratio < 0.85, f"A21 comes within {np.nanmin(ratio):.2f} of the radius of the one circle that was fitted")
        ]

    def groups(self, model: LoadModel) -> Iterator[Quantity]:
        frames, circle = model.frames.values, {"circle": np.arange(1, len(self.radii) + 1)}
        sets = apply(
            _by_circle, xr.DataArray(frames[:, 2], dims="point"), model.coefficients, model.drive,
            mixes=["term", "output"], returns=["circle", "term", "output"], coords=circle,
        )  # fmt: skip
        patterns = ["XF{}", "XS{}_21", "XT{}_21", "XU{}_21", "XV{}_21"]
        yield from named_terms(model, sets, _ON_CIRCLE.to_complex, patterns, ["XI{}", "XSI{}_21", "", "XUI{}_21", ""])
        centres = np.repeat(frames[:, :1] + 1j * frames[:, 1:2], len(self.radii), axis=1)
        for name, values in (("A21_centre", centres), ("A21_radius", np.outer(frames[:, 2], self.radii))):
            yield named_group(model.drive * xr.DataArray(values, circle, ("point", "circle")), [], [name])


def _circles(data: Measurements, circle_by: str | None) -> Circles:
    used = data.points.weights > 0
    radius = np.abs(in_frame(data.a, data.frames[:, None]))[used]
    if circle_by is None:
        splits = [fourier.rings(radius)]
    elif circle_by in data.waves.labels:
        splits = [np.unique(data.waves.a.coords[circle_by].values[data.points.members[used]], return_inverse=True)[1]]
    else:
        known = suggestion(circle_by, data.waves.labels)
        raise InputError(f"circle_by: {data.waves.source} has no label '{circle_by}'; {known}")
    if circle_by is None and np.ptp(radius) > 0.3 * radius.max():  # rings that the bench has blurred, or none
        rank, most = np.argsort(np.argsort(radius)), min(data.points.counts.min() // 10, _MOST_CIRCLES)
        splits = splits * bool(splits[0].any()) + [rank * count // len(rank) for count in range(max(most, 2), 1, -1)]
    for ring in splits:
        sizes = np.bincount(ring)
        radii = np.unique((np.bincount(ring, radius) / sizes)[sizes >= 5 * len(data.a)])
        if len(radii) and data.undetermined(form := Circles(("A21",), tuple(radii.tolist()))) is None:
            return form
    reason = "a circle of loads has too few phases. Measure five or more on each, at every drive"
    raise data.refusal("a QPHD model per circle", int(data.points.counts.argmin()), reason)


def fit_qphd(
    waves: Waves,
    *,
    form: str = "chart",
    inputs: Sequence[str] = ("A21",),
    circle_by: str | None = None,
    group_by: Labels = None,
    bias_by: Labels = None,
    name: str = "qphd",
) -> LoadModel:
    """Fit a QPHD model to corrected load-pull waves.

    form: "chart" for one set of coefficients at each drive, or "circle" for one on each circle of loads.
    inputs: the waves that were swept; a model per circle has A21 alone.
    circle_by: the label that marks a circle; found from the waves if absent.
    """
    if form not in FORMS:
        raise InputError(f"unknown form '{form}'; {suggestion(str(form), FORMS)}")
    data = Measurements.of(waves, group_by, bias_by, 5)
    names = data.inputs(inputs)
    data.check_moves(names, "a QPHD model")
    chosen: Form
    if form == "circle":
        if names != ("A21",):
            raise InputError(f'inputs is {list(names)}, but a model per circle has A21 alone; use form = "chart"')
        chosen = _circles(data, circle_by)
    elif circle_by is not None:
        raise InputError('circle_by has no effect on a model of the whole chart; set form = "circle"')
    else:
        chosen = Quadratic(names, monomials(len(names), 2, cross_products=False), data.following(names))
        remedy = (
            f"on one ring, |{names[-1]}|^2 cannot be told from the constant term. Measure two or more rings of "
            f'{" and ".join(names)}, with five or more phases each, or set form = "circle"'
        )
        data.check_determined(chosen, "a QPHD model of the whole chart", remedy)
    family = "QPHD model (whole chart)" if form == "chart" else "QPHD model (per circle)"
    return LoadModel(**fitted_fields(name, family, regression.fit_nominal(data, chosen)))
