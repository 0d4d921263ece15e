"""The report's kinds of figure, each from a view of a result, with its legend and its note."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ..engine import statistics
from ..engine.arrays import Index, Real
from ..engine.covariance import covariance
from . import canvas, ellipses, plots, rounding
from .canvas import COLOURS, DOUBT, GREY, INK
from .document import Key, Plot
from .ellipses import Ellipses
from .sweeps import Line, Sweep, spread
from .view import Measure, View

_MOST_FIGURES = 3  # for one set of curves
_MOST_ELLIPSES = 12  # on one locus
_BUDGET_DEPTH = 1e-3  # of the typical combined uncertainty; the axis goes no further down for a small origin
_WIDEST_CHART = 3.0


def _label(name: str, line: Line, several_names: bool) -> str:
    return ", ".join(filter(None, [name if several_names else "", line.label]))


def _sentences(*sentences: str) -> str:
    return " ".join(filter(None, sentences))


def _left_out(shown: int, total: int, view: View) -> str:
    return f"The first {shown} of {total} curves are drawn; {view.name}.csv has the rest." if total > shown else ""


def frame(axes: Sequence[Axes], sweep: Sweep) -> list[Key]:
    """Label the x axis and shade the doubtful bands. Returns the legend for the shading."""
    axes[-1].set_xlabel(sweep.label)
    x = sweep.x[np.isfinite(sweep.x)]
    if len(x):
        margin = 0.03 * np.ptp(x) or 0.05 * abs(x[0]) or 1
        axes[-1].set_xlim(x.min() - margin, x.max() + margin)
    if sweep.doubtful is None:
        return []
    for ax in axes:
        plots.shade(ax, sweep.x, sweep.doubtful)
    return [Key("calibration in doubt", DOUBT, "area")]


def curves(view: View, *measures: Measure, title: str = "") -> list[Plot]:
    """Measures of one unit with their coverage bands, and below them the bands as deviations from the estimates."""
    series = [(measure, line) for measure in measures for line in view.sweep.lines]
    shown = series[: _MOST_FIGURES * len(COLOURS)]
    note = _left_out(len(shown), len(series), view)
    return [
        _curves(view, shown[start : start + len(COLOURS)], title or measures[0].label, len(measures) > 1, note)
        for start in range(0, len(shown), len(COLOURS))
    ]


def _curves(view: View, series: Sequence[tuple[Measure, Line]], title: str, named: bool, note: str) -> Plot:
    sweep, unit = view.sweep, series[0][0].unit
    uncertain = any(view.trace(measure).uncertain[line.points].any() for measure, line in series)
    axes = canvas.stacked_axes(1.6, 0.85) if uncertain else canvas.stacked_axes(1.9)
    keys, deviations, sound, missing = [], [], [], 0
    for (measure, line), colour in zip(series, COLOURS, strict=False):
        trace, x = view.trace(measure), sweep.x[line.points]
        y, low, high = (plots.finite(values[line.points]) for values in (trace.nominal, trace.low, trace.high))
        missing += int(np.isnan(y).sum())
        if uncertain:
            deviations += [low - y, high - y]
            plots.band(axes[1], x, low - y, high - y, colour, sweep.joined, edged=True)
        if sweep.doubtful is not None and not measure.wraps:
            sound += [values[~sweep.doubtful[line.points]] for values in (y, low, high)]
        if measure.wraps:
            x, y, low, high = plots.on_one_turn(x, y, low, high)
        if sweep.joined or len(x) < 200:  # among more dots the bars would merge, and the strip below has them
            plots.band(axes[0], x, low, high, colour, sweep.joined)
        plots.curve(axes[0], x, y, colour, sweep.joined)
        keys += [Key(label, colour)] if (label := _label(measure.label, line, named)) else []
    axes[0].set_ylabel(unit or "Value")
    clipped = bool(sound) and plots.limit_to(axes[0], np.concatenate(sound))
    compressed = uncertain and plots.deviation_scale(axes[1], np.concatenate(deviations))
    if uncertain:
        axes[1].set_ylabel(f"{rounding.probability(view.coverage)} interval")
    keys += frame(axes, sweep)
    note = _sentences(
        note,
        f"Not drawn: {rounding.counted(missing, 'point')} with no finite value." if missing else "",
        "Values in doubt run off the scale." if clipped else "",
        "The lower scale is logarithmic beyond its inner ticks." if compressed else "",
        "" if uncertain else "No uncertainty reaches this quantity.",
    )
    return Plot(title, canvas.image(axes[0]), keys, note)


def budget(view: View, measure: Measure, point: int) -> list[Plot]:
    """The standard uncertainty from each origin, along the line through `point`; nothing if there is none to draw."""
    sweep, trace = view.sweep, view.trace(measure)
    line = next(line for line in sweep.lines if point in line.points)
    x, total = sweep.x[line.points], plots.finite(trace.u_linear[line.points])
    if len(x) < 2 or not (total > 0).any():
        return []
    parts = {origin: plots.finite(u[line.points]) for origin, u in trace.origins.items()}
    ranked = sorted(parts, key=lambda origin: -np.nansum((parts[origin] / total)[total > 0] ** 2))
    # An origin keeps its colour throughout the report, where the colours suffice.
    order = view.run_origins if len(view.run_origins) <= len(COLOURS) else ranked
    drawn = [(origin, parts[origin], COLOURS[order.index(origin)]) for origin in ranked[: len(COLOURS)]]
    if rest := ranked[len(COLOURS) :]:
        drawn.append((f"others ({len(rest)})", np.sqrt(sum(parts[origin] ** 2 for origin in rest)), GREY))

    (ax,) = canvas.stacked_axes(2.1)
    floor = _BUDGET_DEPTH * float(np.median(total[total > 0]))
    below = [origin for origin, u, _ in drawn if not (u > floor).any()]
    drawn = [one for one in drawn if one[0] not in below]
    least = min(u[u > 0].min() for u in [total, *(u for _, u, _ in drawn)])
    plots.logarithmic_scale(ax, max(least, floor), float(np.nanmax(total)))
    if not sweep.joined:  # larger and underneath, so that a dominant origin hides none of it
        plots.dots(ax, x, np.where(total > 0, total, np.nan), INK, size=5 if len(x) <= 25 else 3.2)
    for _, u, colour in drawn:
        plots.curve(ax, x, np.where(u > 0, u, np.nan), colour, sweep.joined)
    if sweep.joined:
        plots.curve(ax, x, np.where(total > 0, total, np.nan), INK, dashed=True)
    ax.set_ylabel(measure.of_spread("Standard uncertainty"))
    keys = [
        Key("combined", INK, "dashed" if sweep.joined else "solid"),
        *(Key(origin, colour) for origin, _, colour in drawn),
        *frame([ax], sweep),
    ]
    title = f"{_label(measure.label, line, True)}, by origin"
    return [Plot(title, canvas.image(ax), keys, f"Too small to draw: {', '.join(below)}." if below else "")]


def regions(view: View, name: str, points: Index) -> Ellipses:
    """Coverage ellipses at these points. Of the two parts' degrees of freedom, the fewer count."""
    flat = view.quantity(name)._rearranged(lambda array: xr.DataArray(array.values.ravel()[points], dims="point"))
    matrices = covariance(flat).transpose("point", "part", "part_2").values
    return Ellipses.of(flat.nominal.values, matrices, flat.dof().values.min(axis=-1), view.coverage)


def smith(view: View, *names: str, title: str) -> Plot:
    """Reflections on a Smith chart, with coverage ellipses."""
    series = [(name, line) for name in names for line in view.sweep.lines]
    shown, doubtful = series[: len(COLOURS)], view.sweep.doubtful
    # A chart has no axis to shade, so the doubtful points would pass for sound ones.
    hidden = np.zeros(len(view.sweep.x), bool) if doubtful is None or doubtful.all() else doubtful
    loci = [np.where(hidden, np.nan, view.quantity(name).nominal.values.ravel())[line.points] for name, line in shown]
    found = [regions(view, name, spread(line.points[~hidden[line.points]], _MOST_ELLIPSES)) for name, line in shown]
    every, major = (
        np.concatenate([values[np.isfinite(values)] for values in loci]),
        np.concatenate([one.major for one in found]),
    )
    largest = np.abs(every).max(initial=0) + (np.median(major[major > 0]) if (major > 0).any() else 0)
    radius = next((one for one in (0.25, 0.5) if largest < 0.8 * one), min(1.08 * max(largest, 1), _WIDEST_CHART))
    factor = ellipses.magnification(major, radius)

    ax = canvas.square_axes()
    plots.smith_grid(ax, radius)
    for values, one, colour in zip(loci, found, COLOURS, strict=False):
        plots.locus(ax, values, one.outlines(factor)[one.major > 0], colour, view.sweep.joined)
    labels = [_label(name, line, len(names) > 1) for name, line in shown]
    count = max(int((~hidden[line.points]).sum()) for _, line in shown)
    where = "each point" if count <= _MOST_ELLIPSES else f"{_MOST_ELLIPSES} of {count:,} points"
    size = "true to scale" if factor == 1 else f"magnified {factor:,.0f} times"
    lost, outside = int(np.isnan(major).sum()), int((np.maximum(abs(every.real), abs(every.imag)) > radius).sum())
    note = _sentences(
        f"{rounding.probability(view.coverage)} coverage ellipses at {where}, {size}." if (major > 0).any() else "",
        "No uncertainty reaches this quantity." if (major == 0).all() else "",
        f"No ellipse at {rounding.counted(lost, 'point')}, for want of a value or of {ellipses.LEAST_DOF:g} degrees "
        "of freedom." * bool(lost),
        "The square marks the start of the sweep." if view.sweep.joined and count > 1 else "",
        f"Not drawn: {rounding.counted(int(hidden.sum()), 'point')} in doubt." if hidden.any() else "",
        "The calibration is in doubt at every point." if doubtful is not None and doubtful.all() else "",
        "Only the centre of the chart is shown." if radius < 1 else "",
        f"Beyond the frame: {rounding.counted(outside, 'point')}." if outside else "",
        _left_out(len(shown), len(series), view),
    )
    keys = [Key(label, colour) for label, colour in zip(labels, COLOURS, strict=False) if label]
    return Plot(title, canvas.image(ax), keys, note)


def histogram(view: View, measure: Measure, point: int) -> list[Plot]:
    """Monte Carlo against first order at one point; nothing if the samples do not spread."""
    trace = view.trace(measure)
    if not trace.uncertain[point] or not trace.u_mc[point] > 0:
        return []
    nominal, u = trace.nominal[point], trace.u_linear[point]
    samples = view.at(measure, point).samples.values
    deviations: Real = samples[np.isfinite(samples)] - nominal
    if len(deviations) < 2 or np.ptp(deviations) <= 1e-12 * np.abs(deviations).max():
        return []
    half = statistics.coverage_factor(view.coverage, trace.dof[[point]])[0] * u
    (ax,) = canvas.stacked_axes(2.1)
    beyond = plots.histogram(
        ax, deviations, u, [trace.low[point] - nominal, trace.high[point] - nominal], [-half, half]
    )
    ax.set(xlabel=measure.of_spread("Deviation from the estimate"), ylabel="Samples")
    share = rounding.probability(view.coverage)
    keys = [
        Key(f"Monte Carlo, u = {rounding.uncertainty(trace.u_mc[point])}", COLOURS[0] + "59", "area"),
        Key(f"its {share} interval", COLOURS[0]),
        Key(f"first order, u = {rounding.uncertainty(u)}", INK),
        Key(f"its {share} interval", INK, "dashed"),
    ]
    note = f"{rounding.counted(len(deviations), 'sample')}{f', of which {beyond} beyond the axis' if beyond else ''}."
    return [Plot(f"{measure.label} at {view.sweep.describe(point)}", canvas.image(ax), keys, note)]
