"""How well models predict states that they were not fitted to: each by itself, and all of a study's in one table."""

from itertools import pairwise
from pathlib import PurePath
from typing import Any

import numpy as np

from ...engine import rounding
from ...models.validation import Validation
from .. import canvas, plots, sweeps
from ..contents import Run
from ..document import Cell, Key, Part, Plot, Table
from .general import has_registered_section

_SHADES = ("#fdd9a0", "#f6a35c", "#dd5f2f", "#a3202b", "#3d0a2a")  # darker with the error, in any colour vision
_BAND_DB = 10
_TOP_DRIVE_DB = 1.0


def _db(error: float) -> str:
    return rounding.MISSING if np.isnan(error) else f"{error:.1f}".replace("-", "\N{MINUS SIGN}")


def residual_maps(found: Validation, prefix: str = "") -> list[Plot]:
    """The error of each state at its load: at the highest drive, and at all the lower ones."""
    loads, error_db = found.load.values, sweeps.dbm(found.error.values) - 30
    drive, known = sweeps.dbm(found.drive.values), np.isfinite(found.load.values) & np.isfinite(found.error.values)
    if not known.any():
        return []
    top = _BAND_DB * int(np.ceil(max(error_db[known].max(), -300) / _BAND_DB))
    edges = top - _BAND_DB * np.arange(len(_SHADES))[::-1]
    band = np.minimum(np.searchsorted(edges, error_db), len(_SHADES) - 1)
    ends = [rounding.plain(float(edge)) for edge in edges]
    labels = [f"below {ends[0]} dB", *(f"{low} to {high} dB" for low, high in pairwise(ends))]
    radius = float(np.clip(1.15 * np.abs(loads[known]).max(), 0.05, 1.08))
    highest, drawn = drive > drive[known].max() - _TOP_DRIVE_DB, []
    for chosen in (known & highest, known & ~highest):
        if not chosen.any():
            continue
        ax = canvas.square_axes()
        plots.smith_grid(ax, radius)
        shown = [(place, loads[chosen & (band == place)]) for place in range(len(_SHADES))]
        for place, own in shown:
            plots.dots(ax, own.real, own.imag, _SHADES[place], 6 if chosen.sum() < 200 else 4)
        levels = " to ".join(dict.fromkeys(_db(end) for end in np.round([drive[chosen].min(), drive[chosen].max()], 1)))
        outside = int((np.maximum(abs(loads[chosen].real), abs(loads[chosen].imag)) > radius).sum())
        note = f"Each dot is a state at its load; its error is relative to |{found.main}|, and larger ones lie on top."
        note += f" Beyond the frame: {rounding.counted(outside, 'state')}." * bool(outside)
        keys = [Key(labels[place], _SHADES[place], "area") for place, own in shown if len(own)]
        drawn.append(Plot(f"{prefix}Error of {found.main} at {levels} dBm", canvas.image(ax), keys, note))
    return drawn


def validated(found: Validation) -> Part:
    share = rounding.probability(found.coverage)
    rows = [
        ["NMSE (dB)", *map(_db, found.nmse_db.values())],
        [f"Inside the {share} prediction interval", *(f"{one:.0%}" for one in found.inside.values())],
    ]
    table = Table("Normalised mean square error", ["Output", *found.nmse_db], rows)
    text = (
        f"Predicted: {found.method} ({rounding.counted(found.states, 'state')}). A lower error is better. "
        "An interval holds the uncertainty of the model and of the reading, and the scatter of single states about "
        "the model; real and imaginary parts count separately."
    )
    title = "Error on states left out of the fit" if found.held_out else "Error on the fitted states"
    return Part(title, text, residual_maps(found), [table])


def _is_model(result: Any) -> bool:
    return callable(getattr(result, "device", None)) and hasattr(result, "fundamentals")


def compare(run: Run) -> Part | None:
    """The study's models, the best first. A single one needs no table if its own section has its validation."""
    models = {name: one for name, one in run.results.items() if _is_model(one)}
    checks: dict[str, Validation | None] = {name: getattr(one, "validation", None) for name, one in models.items()}
    others = {name: one for name, one in checks.items() if one and not has_registered_section(models[name])}
    if len(models) < 2 and not others:
        return None
    errors = {
        name: one.nmse_db if one else getattr(models[name], "held_out_nmse_db", {}) for name, one in checks.items()
    }
    every = {output for found in errors.values() for output in found}
    outputs = [one for one in ("B21", "B11", "B22", "i2_dc") if one in every] or sorted(every)[:4]

    def ranked(name: str) -> bool:
        check = checks[name]
        return bool(outputs) and outputs[0] in errors[name] and (check is None or check.held_out)

    rows: list[list[str | Cell]] = []
    order = sorted(models, key=lambda name: errors[name][outputs[0]] if ranked(name) else np.inf)
    for place, name in enumerate(order, 1):
        check, model = checks[name], models[name]
        tested = Cell("states left out" if errors[name] else "nothing")
        if check:
            tested = Cell(
                check.method,
                f"{check.states:,} from {PurePath(check.source).name}" if check.source else f"{check.states:,}",
            )
        inside = f"{check.inside[outputs[0]]:.0%}" if check and outputs[0] in check.inside else rounding.MISSING
        figures = [_db(errors[name].get(output, np.nan)) for output in outputs]
        kind = getattr(model, "family", type(model).__name__)
        rows.append([str(place) if ranked(name) else rounding.MISSING, Cell(name, kind), tested, *figures, inside])
    main = outputs[0] if outputs else "B21"
    header = ["Rank", "Model", "Predicted", *(f"{output} (dB)" for output in outputs), f"{main} inside its interval"]
    text = (
        f"The models are ranked by the normalised mean square error of {main}, on states that they were not fitted to. "
        "Only models that predict the same states can be compared directly."
    )
    maps = [plot for name, one in others.items() for plot in residual_maps(one, f"{name}: ")]
    return Part("Models compared", text, maps, [Table("Normalised mean square error", header, rows, words=3)])
