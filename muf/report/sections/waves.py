"""A device's large-signal waves."""

import numpy as np

from ...rf import grids
from ...rf.waves import Waves
from .. import charts, sweeps, tables
from ..contents import Run
from ..document import Part, Section
from ..sweeps import Sweep
from ..view import Measure, View, magnitude, phase, power
from .common import section
from .general import build_section

_LEAST_SWEEP_DB = 1.0
_MOST_LABELS = 3


def _sweep(waves: Waves, drive_name: str) -> Sweep:
    """Against the drive if that is swept, else the fundamental if that is, else the states' order."""
    drive, freq_hz = sweeps.dbm(waves.a.nominal.values[:, 0, 0]), grids.cluster(waves.freq_hz)
    fundamentals = np.unique(freq_hz)
    coords = {name: waves.a.coords[name].values for name in ("state", *waves.labels[:_MOST_LABELS])}

    def describe(point: int) -> str:
        state, *labels = (f"{name} {values[point]}" for name, values in coords.items())
        labels += [grids.hertz(freq_hz[point])] * (len(fundamentals) > 1)
        return f"{state} ({', '.join(labels)})" if labels else state

    if np.isfinite(drive).all() and any(np.ptp(drive[freq_hz == one]) > _LEAST_SWEEP_DB for one in fundamentals):
        lines = sweeps.by_fundamental(drive, freq_hz)
        return Sweep(drive, f"Power of {drive_name} (dBm)", lines, describe, joined=False, focus=0.75)
    order = np.arange(1.0, len(drive) + 1), "State, in the order of the data"
    x, label = sweeps.frequency_axis(freq_hz) if len(fundamentals) > 1 else order
    return Sweep(x, label, sweeps.lines_by(x), describe, joined=False)


@build_section.register
def _waves_section(waves: Waves, run: Run, name: str) -> Section:
    first, out, (lowest, *higher) = waves.ports[0], waves.ports[:2][-1], waves.harmonics
    drive, output = f"A{first}{lowest}", f"B{out}{lowest}"
    view = View(run, name, _sweep(waves, drive))
    # The waves' common phase is arbitrary, so only that of a ratio is worth a plot.
    ratio = f"{output}/{drive}"
    view.derive(ratio, view.quantity(output) / view.quantity(drive))
    main = [power(output), magnitude(ratio), phase(ratio)]
    supplies = [] if waves.i_dc is None else waves.i_dc.coords["supply"].values.tolist()
    currents = [Measure(f"i{port}_dc", "value", f"DC current at port {port}", "mA", 1e3) for port in supplies]
    harmonics = [power(f"B{out}{harmonic}") for harmonic in higher]

    curves = [plot for measure in (*main, *currents[-1:]) for plot in charts.curves(view, measure)]
    if harmonics:
        curves += charts.curves(view, *harmonics, title=f"Harmonics at port {out}" if len(harmonics) > 1 else "")
    facts = {
        "States": f"{len(waves.freq_hz):,}",
        "Fundamental": grids.describe(grids.cluster(waves.freq_hz)),
        "Harmonics": ", ".join(map(str, waves.harmonics)),
        "Ports": ", ".join(map(str, waves.ports)),
    }
    text = "Each dot is one state. A is an incident wave and B a scattered one; the digits are port and harmonic."
    values = [tables.values(view, [power(drive), *main, *harmonics[:1], *currents[-1:]])]
    return section(view, "Waves", facts, [Part("Waves", text, curves)], [*main, *currents[-1:]], values)
