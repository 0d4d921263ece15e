"""Reflections on a Smith chart, with coverage ellipses."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..engine import LEAST_DOF, Complex, Index, Real, Region, rearranged, rounding
from . import canvas, plots
from .canvas import COLOURS
from .charts import curve_label, left_out, sentences
from .document import Key, Plot
from .sweeps import spread
from .view import View

_MOST_ELLIPSES = 12  # on one locus
_WIDEST_CHART = 3.0
_HUDDLED = 0.2  # of the chart's radius; a locus that reaches no further from its middle gets a close-up too
_VISIBLE, _COMFORTABLE, _CROWDED = 0.015, 0.05, 0.25  # semi-major axes, over the chart's radius
_JUMPY = 0.3  # a typical step, over the locus's own radius; lines between such points would be a scribble


def magnification(major: Real, radius: float) -> float:
    """1, or the round factor that makes a typical ellipse visible on a chart of this radius."""
    sizes = major[major > 0] / radius
    if not len(sizes) or np.median(sizes) >= _VISIBLE:
        return 1.0
    wanted = max(min(_COMFORTABLE / np.median(sizes), _CROWDED / np.quantile(sizes, 0.9)), 1.0)
    decade = 10.0 ** np.floor(np.log10(wanted))
    return float(max(step * decade for step in (1, 2, 5) if step == 1 or step * decade <= wanted))


def _smooth(values: Complex) -> bool:
    known = values[np.isfinite(values)]
    return len(known) < 20 or bool(np.median(np.abs(np.diff(known))) <= _JUMPY * np.abs(known - known.mean()).max())


def regions(view: View, name: str, points: Index) -> Region:
    flat = rearranged(view.quantity(name), lambda array: xr.DataArray(array.values.ravel()[points], dims="point"))
    return flat.region(view.coverage)


def charts(view: View, *names: str, title: str) -> list[Plot]:
    """The chart, and a close-up if the values lie close together."""
    series = [(name, line) for name in names for line in view.sweep.lines]
    shown, doubtful = series[: len(COLOURS)], view.sweep.doubtful
    # A chart has no axis to shade, so the doubtful points would pass for sound ones.
    hidden = np.zeros(len(view.sweep.x), bool) if doubtful is None or doubtful.all() else doubtful
    loci = [np.where(hidden, np.nan, view.quantity(name).nominal.values.ravel())[line.points] for name, line in shown]
    found = [regions(view, name, spread(line.points[~hidden[line.points]], _MOST_ELLIPSES)) for name, line in shown]
    labels = [curve_label(name, line, len(names) > 1) for name, line in shown]
    keys = [Key(label, colour) for label, colour in zip(labels, COLOURS, strict=False) if label]

    every, major = np.concatenate([one[np.isfinite(one)] for one in loci]), np.concatenate([e.major for e in found])
    typical = np.median(major[major > 0]) if (major > 0).any() else 0
    largest = np.abs(every).max(initial=0) + typical
    radius = next((one for one in (0.25, 0.5) if largest < 0.8 * one), min(1.08 * max(largest, 1), _WIDEST_CHART))
    image, scale = _drawn(view, loci, found, 0j, radius)
    count = max(int((~hidden[line.points]).sum()) for _, line in shown)
    lost, outside = int(np.isnan(major).sum()), int((np.maximum(abs(every.real), abs(every.imag)) > radius).sum())
    note = sentences(
        scale,
        f"They are drawn at {_MOST_ELLIPSES} of {count:,} points." if scale and count > _MOST_ELLIPSES else "",
        "No stated uncertainty has any effect here." if (major == 0).all() else "",
        f"No ellipse at {rounding.counted(lost, 'point')}, for want of a value or of {LEAST_DOF:g} degrees "
        "of freedom." * bool(lost),
        "The square marks the start of the sweep."
        if view.sweep.joined and count > 1 and any(map(_smooth, loci))
        else "",
        f"Not drawn: {rounding.counted(int(hidden.sum()), 'point')} in doubt." if hidden.any() else "",
        "The calibration is in doubt at every point." if doubtful is not None and doubtful.all() else "",
        "Only the centre of the chart is shown." if radius < 1 else "",
        f"Beyond the frame: {rounding.counted(outside, 'point')}." if outside else "",
        left_out(len(shown), len(series), view),
    )
    drawn = [Plot(title, image, keys, note)]
    if len(every):
        middle = complex(every.real.min() + every.real.max(), every.imag.min() + every.imag.max()) / 2
        reach = np.abs(every - middle).max() + typical
        if 1e-9 < reach < _HUDDLED * radius:
            image, scale = _drawn(view, loci, found, middle, 1.4 * reach)
            drawn.append(Plot(f"{title}: close-up", image, keys, scale))
    return drawn


def _drawn(
    view: View, loci: Sequence[Complex], found: Sequence[Region], centre: complex, radius: float
) -> tuple[str, str]:
    """The image, and the sentence that states its ellipses' probability and scale."""
    major = np.concatenate([one.major for one in found])
    factor = magnification(major, radius)
    ax = canvas.square_axes()
    plots.smith_grid(ax, radius, centre)
    for values, one, colour in zip(loci, found, COLOURS, strict=False):
        plots.locus(ax, values, one.outlines(factor)[one.major > 0], colour, view.sweep.joined and _smooth(values))
    size = "true to scale" if factor == 1 else f"magnified {factor:,.0f} times"
    stated = f"{rounding.probability(view.coverage)} coverage ellipses, {size}."
    return canvas.image(ax), stated if (major > 0).any() else ""
