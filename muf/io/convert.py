"""Opening a file of any format that muf reads, and saving in the format that a suffix names."""

import os
from collections.abc import Collection, Iterable
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

from ..engine import InputError, Quantity, Result, fields_of, warn
from ..models.tabulated.families.cardiff import Cardiff
from ..models.tabulated.families.xparameters import XParameters
from ..models.tabulated.load_model import LoadModel
from ..rf.readings import WaveSweep
from ..rf.sparameters import SParameters
from ..rf.waves import Waves
from .exchange import meas, result_csv
from .files import atomic
from .formats import read_any
from .models import model_mdif
from .models.load_table import at_loads
from .netcdf import saved
from .networks import sdatcv, touchstone
from .parsing import text
from .parsing.options import Options
from .waves import wave_table, wnp

_STACK = "stack its samples with the option samples=true, or save it as .nc"
_SUFFIXES = ".nc, .sNp, .ts, .meas, .sdatcv, .csv, .xnp or .mdf"


def load(path: str | PathLike[str], **options: Any) -> Any:
    """What a file holds, whatever its format and name: a saved result, a measurement or a model.

    It is correlated with everything that shares its mechanisms. A sweep of networks in CITI or MDIF gives a dict.
    The options say what a file does not:

    at: the values of variables that choose from a sweep, such as {"Vg": -1}.
    columns: which columns of an MDIF file hold `freq`, `a1`, `b1`, ... and `v1`, `i1`, ...
    scale: what its waves are in: "rms", "peak", "rms-volts", "peak-volts", or the factor that gives RMS sqrt(W).
        With it, a .wNp file gives waves and not their ratios.
    fundamental: in Hz, where the rows of a file are its harmonics.
    unit: that of its frequencies, where the file states a wrong one.
    outside: other folders in which the files of a .meas may lie.
    draw: leave a file's Monte Carlo samples, and draw new ones from its mechanisms.
    """
    found = read_any(Path(path), Options.from_keywords(options))
    return wnp.ratios_of(found) if isinstance(found, WaveSweep) else found


def save(value: Any, path: str | PathLike[str], *, samples: bool | int | None = None, loads: Any = None) -> None:
    """Save in the format that the suffix names. Files are written whole or not at all.

    .nc: a quantity, a result, or a dict or list of them, with everything. .meas, .sdatcv: S-parameters with their
    uncertainty; .sNp, .ts: without. .xnp: X-parameters. .mdf: a Cardiff model. .csv: a wave table, or a result's table.

    samples: False leaves the Monte Carlo samples out, which are most of the size. For .xnp and .mdf, True stacks the
        perturbed and sampled models under the nominal one. For those and .meas, a number keeps so many samples.
    loads: for a load-dependent model as .xnp, the reflections at port 2's fundamental at which it is tabulated.
    """
    _save(value, Path(path), samples, loads, ())


def convert_file(
    source: str | PathLike[str],
    target: str | PathLike[str],
    *,
    samples: bool | int | None = None,
    loads: Any = None,
    **options: Any,
) -> Any:
    """Write what `source` holds in the format that the suffix of `target` names, and return it."""
    with text.recording() as opened:
        found = load(source, **options)
    _save(found, Path(target), samples, loads, opened)
    return found


def _save(value: Any, path: Path, samples: bool | int | None, loads: Any, inputs: Collection[Path]) -> None:
    if samples is not None and not (isinstance(samples, Integral) and samples >= 0):
        raise InputError(f"samples is {samples!r}; expected True, False or a count")
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder; expected the name of a file")
    if not os.path.isdir(above := next((one for one in path.parents if os.path.exists(one)), Path())):
        raise InputError(f"{path} cannot be written, as {above} is a file and not a folder")
    if loads is not None:
        if path.suffix.lower() != ".xnp" or not isinstance(value, LoadModel):
            raise InputError(f"{path}: `loads` is for saving a load-dependent model as .xnp")
        model, value = value, at_loads(value, loads, bool(samples), path)
        _warn_nominal(model, path, samples, _STACK)
    identities = {(one.st_dev, one.st_ino) for one in map(os.stat, inputs)}
    with atomic.staged(path.parent) as scratch:
        _write(value, path, scratch, samples)
        for target in (path.parent / one.relative_to(scratch) for one in scratch.rglob("*")):
            if target.is_file() and (target.stat().st_dev, target.stat().st_ino) in identities:
                raise InputError(f"{target} is a file that was read; give the new one another name")


def _expect(value: Any, kind: type, words: str, path: Path) -> Any:
    if isinstance(value, kind):
        return value
    found = "several networks" if isinstance(value, dict) else getattr(value, "family", type(value).__name__)
    hint = "choose one with the option `at`, or save all" if isinstance(value, dict) else "anything can be saved"
    hint = "give the `loads` at which to tabulate it as .xnp, or save it" if isinstance(value, LoadModel) else hint
    raise InputError(f"{path}: this format holds {words}, and not {found}; {hint} as .nc")


def _warn_nominal(value: Result, path: Path, samples: bool | int | None, remedy: str) -> None:
    if samples is None and any(one.mechanisms for one in fields_of(value).values()):
        warn(f"{path} holds the nominal values alone; to keep the uncertainty, {remedy}")


def _write_lines(path: Path, lines: Iterable[str]) -> None:
    with path.open("w", encoding="utf-8", errors="replace", newline="\n") as file:
        file.writelines(f"{line}\n" for line in lines)


def _write(value: Any, path: Path, scratch: Path, samples: bool | int | None) -> None:
    suffix, new = path.suffix.lower(), scratch / path.name
    counted = not isinstance(samples, bool | None) and samples != 0
    if (counted and suffix == ".nc") or (samples and suffix not in (".nc", ".meas", ".xnp", ".mdf", ".mdif")):
        raise InputError(f"{path}: samples is {samples}, which is for .meas, .xnp and .mdf files")
    if suffix == ".nc":
        saved.write(value, new, samples is None or bool(samples))
    elif suffix == ".csv" and isinstance(value, Waves):
        _warn_nominal(value, path, samples, "save it as .nc")
        atomic.write_text(new, wave_table.wave_table_text(value))
    elif suffix == ".csv":
        table = (value if isinstance(value, Quantity) else _expect(value, Result, "one result", path)).table
        result_csv.write_table(table(), new)
    elif suffix in (".xnp", ".mdf", ".mdif"):
        if suffix == ".xnp" or isinstance(value, XParameters):
            lines = model_mdif.xnp_lines(_expect(value, XParameters, "X-parameters", path), path, samples or False)
        else:
            lines = model_mdif.cardiff_lines(_expect(value, Cardiff, "a Cardiff model", path), path, samples or False)
        _write_lines(new, lines)
        _warn_nominal(value, path, samples, _STACK)
    elif suffix == ".sdatcv":
        atomic.write_text(new, sdatcv.sdatcv_text(_expect(value, SParameters, "S-parameters", path), path))
    elif suffix in (".meas", ".ts") or touchstone.ports_in_name(path):
        _write_network(_expect(value, SParameters, "S-parameters", path), path, scratch, samples)
    else:
        raise InputError(f"{path}: the suffix chooses the format; expected {_SUFFIXES}")


def _write_network(network: SParameters, path: Path, scratch: Path, samples: bool | int | None) -> None:
    ports = touchstone.ports_in_name(path)
    if ports not in (None, network.ports):
        raise InputError(f"{path}: {network.source} has {network.ports} port(s); expected .s{network.ports}p")
    touchstone.ohms_to_write(network.reference, network.ports, path)
    if path.suffix.lower() == ".meas":
        meas.write_meas(network, path, scratch, True if samples is None else samples)
    else:
        _warn_nominal(network, path, samples, "save it as .nc, .meas or .sdatcv")
        atomic.write_text(scratch / path.name, touchstone.touchstone_text(network, version=1 if ports else 2))
