"""A device's S-parameters."""

import numpy as np

from ...rf import grids
from ...rf.sparameters import SParameters
from .. import charts, smith, sweeps, tables
from ..contents import Run
from ..document import Part, Section
from ..view import View, magnitude, phase
from .calibration import calibration_in_doubt
from .common import section
from .general import build_section

_MOST_PORTS = 6


@build_section.register
def _sparameters_section(result: SParameters, run: Run, name: str) -> Section:
    view = View(run, name, sweeps.over_frequency(result.freq_hz, calibration_in_doubt(run, result.freq_hz)))
    matrix = np.reshape(result.names, (result.ports, result.ports))[:_MOST_PORTS, :_MOST_PORTS]
    columns: list[list[str]] = matrix.T.tolist()
    if result.ports > 2:
        figures = {f", driven at port {port}": column for port, column in enumerate(columns, 1)}
    else:
        figures = {parameter: [parameter] for column in columns for parameter in column}
    curves = [
        plot
        for words, names in figures.items()
        for kind, part in (("Magnitude", magnitude), ("Phase", phase))
        for plot in charts.curves(view, *map(part, names), title=kind + words if len(names) > 1 else "")
    ]
    cut = (
        f"Ports 1 to {_MOST_PORTS} are shown; {name}.csv has all {result.ports}." if result.ports > _MOST_PORTS else ""
    )
    reflections = matrix.diagonal().tolist()
    parts = [
        Part("Magnitude and phase", cut, curves),
        Part(
            "Reflections",
            plots=[plot for parameter in reflections for plot in smith.charts(view, parameter, title=parameter)],
        ),
    ]
    leading = columns[0][1::-1]  # S21 and S11
    values = [
        tables.values(
            view, [part(parameter) for parameter in column for part in (magnitude, phase)], caption=", ".join(column)
        )
        for full_column in columns
        for column in (full_column[:3], full_column[3:])
        if column
    ]
    facts = {"Ports": str(result.ports), "Frequencies": grids.describe(result.freq_hz)}
    budgeted = [part(parameter) for parameter in leading for part in (magnitude, phase)]
    return section(view, "S-parameters", facts, parts, budgeted, values)
