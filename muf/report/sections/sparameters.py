"""A device's S-parameters."""

import numpy as np

from ...rf import grids
from ...rf.sparameters import SParameters
from .. import charts, smith, sweeps, tables
from ..contents import Run
from ..document import Part, Section
from ..view import View, magnitude, phase
from .common import section
from .derived import doubts
from .general import build_section

_MOST_PORTS = 6


@build_section.register
def _sparameters_section(result: SParameters, run: Run, name: str) -> Section:
    view = View(run, name, sweeps.over_frequency(result.freq_hz, doubts(run, result.freq_hz)))
    matrix = np.reshape(result.names, (result.ports, result.ports))[:_MOST_PORTS, :_MOST_PORTS]
    columns: list[list[str]] = matrix.T.tolist()
    if result.ports > 2:
        figures = {f", driven at port {port}": column for port, column in enumerate(columns, 1)}
    else:
        figures = {one: [one] for column in columns for one in column}
    curves = [
        plot
        for words, names in figures.items()
        for kind, part in (("Magnitude", magnitude), ("Phase", phase))
        for plot in charts.curves(view, *map(part, names), title=kind + words if len(names) > 1 else "")
    ]
    cut = f"Ports 1 to {_MOST_PORTS} are shown; {name}.csv has all {result.ports}." * (result.ports > _MOST_PORTS)
    reflections = matrix.diagonal().tolist()
    parts = [
        Part("Magnitude and phase", cut, curves),
        Part("Reflections", plots=[plot for one in reflections for plot in smith.charts(view, one, title=one)]),
    ]
    leading = columns[0][1::-1]  # S21 and S11
    values = [
        tables.values(view, [part(one) for one in column for part in (magnitude, phase)], caption=", ".join(column))
        for whole in columns
        for column in (whole[:3], whole[3:])
        if column
    ]
    facts = {"Ports": str(result.ports), "Frequencies": grids.describe(result.freq_hz)}
    budgeted = [part(one) for one in leading for part in (magnitude, phase)]
    return section(view, "S-parameters", facts, parts, budgeted, values)
