"""A simulated circuit."""

import re
from collections.abc import Mapping

import numpy as np

from ...circuit.diagnostics import in_words
from ...circuit.parts import prefix_of, with_unit
from ...circuit.simulation import Simulation
from ...engine import Array, InputError, Quantity, rounding, without_warnings
from ...rf import grids
from ...rf.waveforms import waveforms
from .. import canvas, charts, plots, smith, sweeps, tables
from ..contents import Run
from ..document import Key, Part, Plot, Section, Table
from ..sweeps import Sweep
from ..view import Measure, View
from .common import section
from .general import build_section

_METRICS = (
    Measure("pout_dbm", "value", "Output power", "dBm"),
    Measure("gain_db", "value", "Transducer gain", "dB"),
    Measure("am_pm_deg", "value", "AM/PM", "deg"),
    Measure("efficiency_pct", "value", "Efficiency", "%"),
    Measure("pae_pct", "value", "PAE", "%"),
)
_FIGURES = {
    "in_dbm": ("in", "dBm"),
    "out_dbm": ("out", "dBm"),
    "efficiency_pct": ("efficiency", "%"),
    "pae_pct": ("PAE", "%"),
}
_LINE_POINTS, _ELLIPSES, _LOAD_LINES = 64, 8, 3


def sweep_of(value: Quantity, units: Mapping[str, str]) -> Sweep:
    """Over the dimensions of `value` but its last: along the drive, or else the longest that is a number."""
    axes: dict[str, Array] = {str(dim): value.coords[dim].values for dim in value.dims[:-1]}
    flat = dict(zip(axes, (one.ravel() for one in np.meshgrid(*axes.values(), indexing="ij")), strict=True))
    varied = [dim for dim in axes if len(axes[dim]) > 1]
    numeric = [dim for dim in varied if axes[dim].dtype.kind == "f"]
    named = [dim for dim in reversed(axes) if dim in varied or dim == "drive_dbm"]

    def words(point: int, dims: list[str]) -> str:
        return ", ".join(in_words(dim, flat[dim][point], units) for dim in dims)

    def describe(point: int) -> str:
        return words(point, named) or "the circuit"

    count = int(np.prod(value.shape[:-1]))
    if not numeric and (varied or "drive_dbm" not in axes):
        x = np.arange(1.0, count + 1)
        label = "Load" if varied == ["load"] else "Point"
        return Sweep(x, f"{label}, in the order of the table", sweeps.lines_by(x), describe, joined=False, focus=0)
    along = "drive_dbm" if "drive_dbm" in numeric or not numeric else max(numeric, key=lambda dim: len(axes[dim]))
    x, label = sweeps.frequency_axis(flat[along]) if along == "freq_hz" else (flat[along], along)
    if units.get(along):
        scale, prefix = prefix_of(np.abs(x).max())
        x, label = x / scale, f"{along} ({prefix}{units[along]})"
    lines = sweeps.lines_by(x, [words(point, [dim for dim in varied if dim != along]) for point in range(count)])
    if along == "drive_dbm":
        return Sweep(x, "Available drive (dBm)", lines, describe, focus=0.75)
    return Sweep(x, label, lines, describe)


def _figures(view: View, circuit: Simulation) -> list[Part]:
    if circuit.figures is None:
        return []
    measures = []
    for name in circuit.figures.coords["quantity"].values.tolist():
        found = re.fullmatch(r"p(.*?)db_(.*)", name)
        label, unit = _FIGURES[found[2]] if found else ("Available gain", "dB")
        measures.append(Measure(name, "value", f"P{found[1]}dB {label}" if found else label, unit))
    own = view.along(sweep_of(circuit.figures, circuit.units))
    measures = [one for one in measures if one.name != "available_gain_db" or np.isfinite(own.trace(one).nominal).any()]
    found_tables = [tables.values(own, measures[start : start + 5]) for start in range(0, len(measures), 5)]
    compressed = [one for one in measures if one.name != "available_gain_db"]
    if compressed and own.trace(compressed[0]).uncertain.any():
        found_tables.append(tables.by_origin(own, compressed[:4], own.representative(compressed[0])))
    text = "The available gain is that at the lowest drive, and has a value only where the circuit is linear there."
    text *= "available_gain_db" in view
    text = charts.sentences(text, "Compression is counted from the gain at the lowest drive." * bool(compressed))
    return [Part("Compression" if compressed else "Available gain", text, tables=found_tables)]


def _load_lines(view: View, circuit: Simulation, device: str) -> list[Plot]:
    """At a few drives of the first load."""
    first = {str(dim): circuit.metrics.coords[dim].values[:1] for dim in circuit.metrics.dims[:-2]}
    drives = np.sort(circuit.metrics.coords["drive_dbm"].values)[::-1]
    drives = drives[sweeps.spread(np.arange(len(drives)), _LOAD_LINES)]
    try:
        with without_warnings():
            found = waveforms(circuit.waves(device, **first, drive_dbm=drives), points=_LINE_POINTS)
    except InputError:  # the waves have no scale in volts
        return []
    pair, ax, keys = found["v2"] + 1e3j * found["i2"], canvas.square_axes(), []
    for state, (drive, colour) in enumerate(zip(drives, canvas.COLOURS, strict=False)):
        marked = pair.isel(state=state, cycle=slice(None, None, _LINE_POINTS // _ELLIPSES))
        if np.isfinite(marked.nominal.values).all():
            regions = marked.region(view.coverage)
            line = np.resize(pair.nominal.values[state], _LINE_POINTS + 1)
            plots.locus(ax, line, regions.outlines()[regions.major > 0], colour)
            keys.append(Key(in_words("drive_dbm", drive, {}), colour))
    ax.set(xlabel="Voltage (V)", ylabel="Current (mA)")
    where = ", ".join(in_words(dim, one[0], circuit.units) for dim, one in first.items())
    note = f"At {where}. {rounding.probability(view.coverage)} coverage ellipses, true to scale."
    return [Plot(f"Load line of {device}", canvas.image(ax), keys, note)] if keys else []


def _devices(view: View, circuit: Simulation) -> list[Part]:
    names = [name for name in circuit.devices if f"{name}.gamma_load" in view]
    if not names:
        return []
    found = smith.charts(view, *(f"{name}.gamma_load" for name in names), title="Load of each device")
    measures = [
        Measure(f"{name}.z_load", part, f"{words} at {name}", "ohm")
        for name in names
        for part, words in (("re", "Load resistance"), ("im", "Load reactance"))
        if f"{name}.z_load" in view
    ]
    found += [plot for measure in measures[::2] for plot in charts.curves(view, measure)]
    found += [plot for name in names for plot in _load_lines(view, circuit, name)]
    text = "A device's load is what its port 2 sees at the fundamental, the other devices' waves included."
    return [Part("Devices", text, found, [tables.values(view, measures[:6])] if measures else [])]


def _facts(circuit: Simulation, coords: Mapping[str, Array]) -> dict[str, str]:
    drives = coords["drive_dbm"]
    levels = " to ".join(dict.fromkeys(rounding.plain(end) for end in (drives.min(), drives.max())))
    facts = {"Parts": f"{len(circuit.parts):,}"} if circuit.parts else {"Chain": " → ".join(circuit.blocks)}
    facts["Fundamental"] = grids.describe(coords.get("freq_hz", np.array([circuit.freq_hz])))
    facts["Drive"] = f"{levels} dBm, {rounding.counted(len(drives), 'level')}"
    for dim, values in coords.items():
        if dim not in ("freq_hz", "drive_dbm"):
            heading = {"load": "Loads", "generator": "Sources"}.get(dim, f"Sweep of {dim}")
            shown = (with_unit(one, circuit.units[dim]) if dim in circuit.units else str(one) for one in values)
            facts[heading] = ", ".join(shown) if len(values) <= 12 else f"{len(values):,}"
    return facts


@build_section.register
def _circuit_section(circuit: Simulation, run: Run, name: str) -> Section:
    coords = {str(dim): circuit.metrics.coords[dim].values for dim in circuit.metrics.dims[:-1]}
    view = View(run, name, sweep_of(circuit.metrics, circuit.units))
    metrics = [measure for measure in _METRICS if measure.name in view]
    if not circuit.blocks:
        metrics = [_METRICS[1], _METRICS[0]]
    curves = [plot for measure in metrics for plot in charts.curves(view, measure)]
    reflection = "gamma_in" if "gamma_in" in view else "B11/A11"
    if reflection not in view:
        view.derive(reflection, view.quantity("B11") / view.quantity("A11"))
    if "return_loss_db" in view:
        curves += charts.curves(view, Measure("return_loss_db", "value", "Return loss", "dB"))
    levels = [
        Measure(one, "value", f"Harmonic {one[1:-4]}", "dBc") for one in circuit.names if re.fullmatch(r"h\d+_dbc", one)
    ]
    if levels := [one for one in levels if np.isfinite(view.trace(one).nominal).any()]:
        curves += charts.curves(view, *levels, title="Harmonic levels")
    curves += smith.charts(view, reflection, title="Input reflection, B11/A11")

    text = f"The drive is the available power of {'the' if 'generator' in coords else 'a matched'} source."
    if circuit.blocks:
        text += " AM/PM is the output's phase from the lowest drive."
        text += " Without DC readings there is no efficiency or PAE." * ("pae_pct" not in view)
    parts = [Part("Performance", text, curves), *_figures(view, circuit), *_devices(view, circuit)]
    if circuit.parts:
        rows = [[part, words, " ".join(nodes)] for part, words, nodes in circuit.parts]
        parts.insert(0, Part("Netlist", tables=[Table("Parts", ["Name", "Part", "Nodes"], rows, words=3)]))
    budgeted = [metrics[0], *metrics[:0:-1]]  # PAE second, so that its budget is plotted
    values = [tables.values(view, metrics, per_line=21 if view.sweep.joined else len(view.sweep.x))]
    return section(view, "Circuit", _facts(circuit, coords), parts, budgeted, values)
