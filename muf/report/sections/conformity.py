"""A circuit against its specifications."""

import numpy as np
import pandas as pd

from ...circuit.reflections import DIMS
from ...circuit.specifications import ALL, Conformity
from ...engine import rounding
from .. import canvas, plots, sweeps, tables
from ..contents import Run
from ..document import Cell, Headline, Key, Part, Plot, Section, Table
from ..view import Measure, View
from .circuit import sweep_of
from .general import build_section

_MOST_POINTS, _MOST_ORIGINS, _MOST_HISTOGRAMS = 40, 4, 6


def _percent(probability: float) -> str:
    """Never rounded to certainty."""
    if 0 < min(probability, 1 - probability) < 5e-4:
        return "< 0.1%" if probability < 0.5 else "> 99.9%"
    return f"{100 * probability:.1f}%" if np.isfinite(probability) else "unknown"


def _estimated(probability: float) -> str:
    """A normal tail ends only by rounding."""
    return "" if np.isnan(probability) else _percent(float(np.clip(probability, 1e-9, 1 - 1e-9)))


def _decisive(result: Conformity, joint: pd.DataFrame) -> tuple[int, str]:
    """A designer chooses the swept values but not the load or the source: the worst of those, at the best values."""
    sizes = dict(list(result.worst.sizes.items())[:-1])
    chosen = [str(dim) for dim, size in sizes.items() if size > 1 and dim not in DIMS.values()]
    scores = joint.reset_index(drop=True)
    worst = scores.groupby(chosen)["high"].idxmin().to_numpy() if chosen else np.array([scores["high"].idxmin()])
    words = ["the best of the sweep"] * bool(chosen) + ["the worst termination"] * (len(worst) < len(scores))
    return int(worst[scores["high"].to_numpy()[worst].argmax()]), " and ".join(words)


def _probability(row: pd.Series) -> Cell:
    return Cell(
        _percent(row["probability"]),
        f"{_percent(row['low'])} to {_percent(row['high'])}" * bool(row["low"] < row["high"]),
    )


def _against_sweep(view: View, joint: pd.DataFrame) -> list[Plot]:
    sweep = view.sweep
    if len(sweep.x) < 2:
        return []
    (ax,), keys = canvas.stacked_axes(1.9), []
    for line, colour in zip(sweep.lines, canvas.COLOURS, strict=False):
        middle, low, high = (
            100 * joint[column].to_numpy(float)[line.points] for column in ("probability", "low", "high")
        )
        plots.band(ax, sweep.x[line.points], low, high, colour, sweep.joined)
        plots.curve(ax, sweep.x[line.points], middle, colour, sweep.joined)
        keys += [Key(line.label, colour)] * bool(line.label)
    ax.set(xlabel=sweep.label, ylabel="Probability (%)", ylim=(-3, 103))
    return [Plot("Probability of meeting every limit", canvas.image(ax), keys)]


def _histograms(result: Conformity, point: int, note: str) -> list[Plot]:
    found = []
    samples = result.worst.samples.values.reshape(result.worst.sample_count, -1, len(result.bounds))[:, point]
    for values, bound, rule in list(zip(samples.T, result.bounds, result.rules, strict=True))[:_MOST_HISTOGRAMS]:
        values = values[np.isfinite(values)]
        if len(values) and np.ptp(values) > 1e-9 * np.abs(values).max():
            (ax,) = canvas.stacked_axes(1.5)
            ax.hist(values, bins=30, histtype="stepfilled", color=canvas.COLOURS[0], alpha=0.6)
            ax.axvline(bound, color=canvas.INK, linestyle="--")
            ax.set(xlabel="Worst value", ylabel="Samples")
            keys = [Key("Samples", canvas.COLOURS[0], "area"), Key("Limit", canvas.INK, "dashed")]
            found.append(Plot(rule, canvas.image(ax), keys, note))
    return found


def _origins(result: Conformity, point: int, count: int) -> pd.DataFrame:
    found = result.origins()
    each = len(found) // count
    found = found.iloc[point * each : (point + 1) * each]
    return found[found["share"] > 1e-3].groupby("limit", sort=False).head(_MOST_ORIGINS)


@build_section.register
def _conformity_section(result: Conformity, run: Run, name: str) -> Section:
    view = View(run, name, sweep_of(result.worst, result.units))
    found, count = result.probabilities(view.coverage), len(view.sweep.x)
    joint, width = found[found["limit"] == ALL], len(result.names) + 1
    point, why = _decisive(result, joint)
    own, where = found.iloc[point * width : (point + 1) * width], view.sweep.describe(point)
    at = f", at {where}: {why}" * (count > 1)

    def figures(place: int) -> list[str | Cell]:
        row = own.iloc[place]
        return [
            _probability(row),
            _estimated(row["first_order"]),
            f"{row['failed']:,}",
        ]

    rows: list[list[str | Cell]] = [
        [limit, rule, tables.value(view.trace(Measure(limit, "value", limit)), point), *figures(place)]
        for place, (limit, rule) in enumerate(zip(result.names, result.rules, strict=True))
    ]
    header = ["Limit", "Rule", "Worst value", "Probability", "To first order", "Failed samples"]
    found_tables = [Table(f"Limits{at}", header, rows, [["All at once", "", "", *figures(-1)]], words=2)]
    if count > 1:
        shown = sweeps.spread(np.arange(count), _MOST_POINTS)
        by_point: list[list[str | Cell]] = [
            [view.sweep.describe(one), _probability(joint.iloc[one]), f"{joint['failed'].iloc[one]:,}"] for one in shown
        ]
        found_tables.append(Table("All limits at once", ["Point", "Probability", "Failed samples"], by_point))
    text = (
        f"Under each probability is its {rounding.probability(view.coverage)} interval from sampling alone. It allows "
        f"for degrees of freedom, and a sample with no result counts as not conforming. "
        f"{name}.samples.csv has the samples."
        if result.worst.sample_count
        else "With no samples, each probability is first-order, at the point most at risk. Under it are the bounds "
        "for all points at once. That of all limits at once only has bounds."
    )
    drawn = _against_sweep(view, joint)
    if result.worst.sample_count:
        drawn += _histograms(result, point, f"At {where}." * (count > 1))
    parts = [Part("Probability of conformity", text, drawn, found_tables)]
    origins, largest = _origins(result, point, count), "none"
    if len(origins):
        ranked = [
            [limit, origin, rounding.uncertainty(u), rounding.percent(share), _estimated(without)]
            for limit, origin, u, share, without in origins[["limit", "origin", "u", "share", "without"]].to_numpy()
        ]
        header = ["Limit", "Origin", "Standard uncertainty", "Share", "Probability without it"]
        note = "To first order, at the point where each limit is most at risk."
        parts.append(
            Part("What to improve", tables=[Table(f"Largest origins{at}", header, ranked, words=2, note=note)])
        )
        weakest = origins[origins["limit"] == own["limit"].iloc[own["probability"].to_numpy()[:-1].argmin()]]
        largest = (
            f"{weakest['origin'].iloc[0]} ({rounding.percent(weakest['share'].iloc[0])})" if len(weakest) else largest
        )
    facts = {"Limits": f"{len(result.names):,}", "Samples": f"{result.worst.sample_count:,}"}
    return Section(
        name, "Yield", facts, Headline("Probability of conformity", where, _probability(own.iloc[-1]), largest), parts
    )
