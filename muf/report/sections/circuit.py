"""A simulated circuit."""

import numpy as np

from ...circuit.simulation import Simulation
from ...rf import grids
from .. import charts, rounding, smith, sweeps, tables
from ..contents import Run
from ..document import Part, Section
from ..sweeps import Sweep
from ..view import Measure, View
from .common import section

_METRICS = (
    Measure("pout_dbm", "value", "Output power", "dBm"),
    Measure("gain_db", "value", "Transducer gain", "dB"),
    Measure("am_pm_deg", "value", "AM/PM", "deg"),
    Measure("efficiency_pct", "value", "Efficiency", "%"),
    Measure("pae_pct", "value", "PAE", "%"),
)


def build(run: Run, name: str, circuit: Simulation) -> Section:
    loads, drives = (circuit.metrics.coords[dim].values for dim in ("load", "drive_dbm"))
    load, drive = np.repeat(loads, len(drives)), np.tile(drives, len(loads))

    def describe(point: int) -> str:
        return f"{rounding.plain(drive[point])} dBm" + f", load {load[point]}" * (len(loads) > 1)

    if len(drives) == 1 and len(loads) > 1:
        x = np.arange(1.0, len(loads) + 1)
        sweep = Sweep(x, "Load, in the order of the table", sweeps.lines_by(x), describe, joined=False, focus=0)
    else:
        lines = sweeps.lines_by(drive, [f"load {one}" for one in load])
        sweep = Sweep(drive, "Available drive (dBm)", lines, describe, focus=0.75)
    view = View(run, name, sweep)
    view.derive("B11/A11", view.quantity("B11") / view.quantity("A11"))
    metrics = [measure for measure in _METRICS if measure.name in view]
    curves = [plot for measure in metrics for plot in charts.curves(view, measure)]
    curves += smith.charts(view, "B11/A11", title="Input reflection, B11/A11")

    levels = " to ".join(dict.fromkeys(rounding.plain(end) for end in (drives.min(), drives.max())))
    facts = {
        "Chain": " → ".join(circuit.blocks),
        "Fundamental": grids.hertz(circuit.freq_hz or 0),
        "Drive": f"{levels} dBm, {rounding.counted(len(drives), 'level')}",
        "Loads": ", ".join(map(str, loads)) if len(loads) <= 12 else f"{len(loads):,}",
    }
    text = "The drive is the available power of a matched source. AM/PM is the output's phase from the lowest drive."
    if "pae_pct" not in view:
        text += " Without DC readings there is no efficiency or PAE."
    budgeted = [metrics[0], *metrics[:0:-1]]  # PAE second, so that its budget is plotted
    values = [tables.values(view, metrics, per_line=21 if sweep.joined else len(loads))]
    return section(view, "Circuit", facts, [Part("Performance", text, curves)], budgeted, values)
