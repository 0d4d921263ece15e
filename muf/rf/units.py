"""The units of physical numbers, as marks on their annotations.

A parameter that is annotated `Seconds` is a plain float in Python. In a study file, the same mark lets its key be
written with a unit, as in "120 ps". Whatever holds for all numbers of one kind belongs in its `Unit`.
"""

from dataclasses import dataclass
from typing import Annotated

from ..engine import Quantity


@dataclass(frozen=True)
class Unit:
    """The unit of one kind of number. The symbol is empty for a ratio."""

    symbol: str


RATIO = Unit("")
SECOND = Unit("s")
HERTZ = Unit("Hz")
METRE = Unit("m")
OHM = Unit("ohm")
VOLT = Unit("V")
AMPERE = Unit("A")
FARAD_PER_METRE = Unit("F/m")
DBM = Unit("dBm")

Seconds = Annotated[float, SECOND]
Hertz = Annotated[float, HERTZ]
Ohms = Annotated[float, OHM]
Dbm = Annotated[float, DBM]
# Where a `Quantity` is allowed, a study may give the number an uncertainty, as in "13.004(3) mm".
Metres = Annotated[float | Quantity, METRE]
