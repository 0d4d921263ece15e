"""An X-parameter model."""

import numpy as np

from ...engine import rounding
from ...models.tabulated.families.xparameters import XParameters
from ...models.tabulated.model import Tabulated
from ...rf import grids
from .. import charts, smith, sweeps, tables
from ..contents import Run
from ..document import Part, Section, Table
from ..sweeps import Sweep
from ..view import Measure, View, magnitude, phase, power
from .common import section
from .general import build_section
from .model_validation import validated


def drive_sweep(model: Tabulated) -> Sweep:
    drive, freq_hz = sweeps.dbm(model.drive.nominal.values), model.drive.coords["freq_hz"].values
    several, marks = len(model.fundamentals) > 1, [model.describe(point) for point in range(len(drive))]

    def describe(point: int) -> str:
        return f"{rounding.plain(round(drive[point], 2))} dBm" + f", {marks[point]}" * bool(marks[point])

    if several and len(model.fundamentals) == len(drive):
        x, label = sweeps.frequency_axis(freq_hz)
        return Sweep(x, label, sweeps.lines_by(x), describe)
    return Sweep(drive, "Power of A11 (dBm)", sweeps.lines_by(drive, marks), describe, focus=0.75)


def held_out(nmse_db: dict[str, float]) -> Part:
    title = "Error on states left out of the fit"
    if not nmse_db:
        return Part(title, "No state could be left out, so the model's predictions are untested.")
    row = ["NMSE (dB)", *(rounding.plain(float(np.round(error, 1))) for error in nmse_db.values())]
    table = Table("Normalised mean square error", ["Output", *nmse_db], [row])
    return Part(title, "Each state in turn is predicted by a fit that leaves it out. Lower is better.", tables=[table])


@build_section.register
def _xparameters_section(model: XParameters, run: Run, name: str) -> Section:
    view = View(run, name, drive_sweep(model))
    out = min(model.ports, 2)
    xf, gain = f"XF{out}1", f"XF{out}1/A11"
    view.derive(gain, view.quantity(xf) / view.quantity("A11"))
    main = [magnitude(gain, f"{'Gain' if out > 1 else 'Reflection'} |{gain}|"), phase(xf)]
    outputs = [power(f"XF{out}{harmonic}") for harmonic in range(1, model.harmonics + 1)]
    currents = [Measure(f"XI{out}", "value", f"DC current XI{out}", "mA", 1e3)] if f"XI{out}" in view else []
    large = charts.curves(view, *outputs, title=f"Output at port {out}" if len(outputs) > 1 else "")
    large += [plot for measure in (*main, *currents) for plot in charts.curves(view, measure)]

    # The response to the load at the fundamental, or else to whichever small wave the model has.
    tone = "21" if "A21" in model.inputs else next((one[1:] for one in model.inputs), None)
    pair = [magnitude(f"{letter}{out}1_{tone}") for letter in ("XS", "XT")] if tone else []
    small = [plot for measure in pair for plot in charts.curves(view, measure)]
    if "XS21_21" in view:
        small += smith.charts(view, "XS21_21", title="Output match, XS21_21")

    facts = {
        "Operating points": f"{len(view.sweep.x):,}",
        "Fundamental": grids.describe(model.fundamentals),
        "Harmonics": str(model.harmonics),
        "Small inputs": ", ".join(model.inputs) or "none",
    }
    parts = [
        Part("Large-signal response", plots=large),
        Part("Response to small waves", plots=small),
        validated(model.validation) if model.validation else held_out(model.held_out_nmse_db),
    ]
    values = [tables.values(view, [outputs[0], *main, *pair, *currents], per_line=15, caption="Against the drive A11")]
    return section(view, "X-parameter model", facts, parts, [*main, *pair], values)
