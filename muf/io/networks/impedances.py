"""Reference impedances as files state them, and S-parameters from the other network parameters."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...engine import Array, Complex, InputError, warn
from ...rf.reference import Reference
from ..waves.wnp import ratios

UNSUPPORTED = "port impedances that change with frequency, or are not those of power waves"
_IMPEDANCE_NAME = re.compile(
    r"(ref|port|sys(tem)?)?_?(z[0o]|z_?ref|r_?ref|impedance)(_?ohms?|_?\d)?|refz|portz", re.IGNORECASE
)


def warn_of_impedance(variables: Mapping[str, Any], place: object, used: Any = 50) -> None:
    """Warn of a variable or label that looks like a reference impedance, and is not the one that is `used`."""
    for name, value in variables.items():
        values = np.asarray(value)
        if _IMPEDANCE_NAME.fullmatch(name) and values.dtype.kind in "iufc" and not np.isin(values, used).all():
            warn(f"{place}: {name} is {values.flat[0]:g}, but it is not taken as the reference impedance")


def to_s(letter: str, matrix: Complex, ohms: Array, place: str) -> Complex:
    """Power-wave S-parameters from Z, Y, H or G (frequency, port, port), for impedances (frequency, port)."""
    ports = matrix.shape[-1]
    if (letter in "hg" and ports != 2) or not (ohms.real > 0).all():
        raise InputError(f"{place}: {letter.upper()}-parameters need positive impedances, and H and G two ports")
    # Each column is one experiment: a unit current or voltage at one port gives the others.
    gives_volts = np.array({"z": [True], "y": [False], "h": [True, False], "g": [False, True]}[letter])[:, None]
    volts, amps = np.where(gives_volts, matrix, np.eye(ports)), np.where(gives_volts, np.eye(ports), matrix)
    z = ohms[..., None]
    with np.errstate(all="ignore"):
        return ratios((volts + z * amps) / np.sqrt(z.real), (volts - z.conj() * amps) / np.sqrt(z.real))


def stated_reference(ohms: Complex) -> Reference:
    """The reference that a file's impedances (frequency, port) stand for."""
    if not np.allclose(ohms, ohms[0], rtol=1e-12, atol=0):
        return Reference(UNSUPPORTED)
    if not (ohms.real > 0).all():  # raw data may state anything
        return Reference(
            f"{', '.join(f'{impedance:g}' for impedance in dict.fromkeys(ohms[0].real))} ohm, as the file says"
        )
    reference = Reference().at(ohms[0])
    return replace(reference, impedance=f"{reference.impedance}, as the file says")


def ohms_to_write(reference: Reference, ports: int, path: Path) -> Complex:
    """Each port's impedance, for a format that must state a number."""
    if reference.impedance == UNSUPPORTED:
        raise InputError(f"{path}: the data refer to {UNSUPPORTED}, and muf cannot write those; renormalise them first")
    if not reference.ohms:
        warn(f"{path}: the reference impedance is {reference.impedance}, so the 50 ohm in the file is only a label")
    return np.broadcast_to(np.array(reference.ohms or [50], complex), ports).copy()
