"""S-parameters, raw or corrected."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from ..engine import (
    Complex,
    InputError,
    Quantity,
    Real,
    Result,
    as_quantity,
    named_group,
    rearranged,
    refuse_units,
    stored_as,
)
from . import grids
from .reference import Impedance, Reference

DIMS = ("freq_hz", "to_port", "from_port")
PORTS = DIMS[1:]


@stored_as("s-parameters")
@dataclass(frozen=True, eq=False, repr=False)
class SParameters(Result):
    """The S-parameters of a network, raw or corrected. `result["S21"]` is one of them.

    Attributes
    ----------
    s : Quantity, (freq_hz, to_port, from_port)
        The complex scattering matrix at each frequency. Ports count from 1.
    reference : Reference
        The reference impedance, the wave definition and the reference plane.
    source : str
        What messages call the data.
    switch_free : bool
        It marks raw data from all four waves, which need no switch terms.

    Examples
    --------
    >>> s = muf.normal("pad", [[[0.1, 0.5], [0.5, 0.1]]], 0.001)
    >>> pad = muf.SParameters.from_arrays([1e9], s, impedance=50)
    >>> pad
    <SParameters freq_hz: 1; S11, S12, S21, S22>
    >>> print(f"{abs(pad['S21'])[0]}")
    0.5000(10)
    """

    s: Quantity
    reference: Reference = field(default_factory=Reference)
    source: str = "the S-parameters"
    switch_free: bool = False

    _headline = (("S21", "db"), ("S11", "db"))

    @staticmethod
    def from_arrays(freq_hz: Any, s: Any, *, impedance: Impedance | None = None, **fields: Any) -> "SParameters":
        """S-parameters from plain arrays or a quantity.

        Parameters
        ----------
        freq_hz : array
            The rising frequencies, in Hz.
        s : array or Quantity
            Of shape (frequency, port, port), or (frequency) for one port.
        impedance : complex or sequence of complex, optional
            The reference impedance in ohms: one for all ports, or one for each.
        **fields
            The other attributes, such as `source`.
        """
        if impedance is not None:
            fields["reference"] = fields.get("reference", Reference()).at(impedance)
        refuse_units([freq_hz, fields])
        grid, values = np.atleast_1d(np.asarray(freq_hz, float)), as_quantity(s)
        name = fields.get("source", "the S-parameters")
        grids.check_rising(grid, name)
        ports = values.shape[-1] if values.ndim == 3 else 1
        if values.shape not in ((len(grid),), (len(grid), ports, ports)):
            raise InputError(f"{name}: found shape {values.shape}; expected ({len(grid)}, ports, ports)")
        numbers = np.arange(1, ports + 1)
        coords = dict(zip(DIMS, (grid, numbers, numbers), strict=True))
        labelled = rearranged(values, lambda array: xr.DataArray(array.values.reshape(-1, ports, ports), coords, DIMS))
        return SParameters(labelled if labelled.is_complex else labelled + 0j, **fields)

    @property
    def freq_hz(self) -> Real:
        return self.s.coords["freq_hz"].values

    @property
    def ports(self) -> int:
        return self.s.sizes["to_port"]

    @property
    def ohms(self) -> Complex:
        """Each port's reference impedance."""
        if not self.reference.ohms:
            raise InputError(
                f"the reference impedance of {self.source} is no known number: it is {self.reference.impedance}. "
                "Give a TRL calibration a kit, `line_impedance` or `capacitance`"
            )
        return np.broadcast_to(np.array(self.reference.ohms, complex), self.ports)

    def _make_groups(self) -> Iterator[Quantity]:
        numbers = range(1, self.ports + 1)
        between = "_" if self.ports > 9 else ""
        yield named_group(self.s, PORTS, [f"S{to}{between}{source}" for to in numbers for source in numbers])

    def require_ports(self, ports: int, role: str) -> None:
        """Refuse another number of ports. `role` names what needs them in the message."""
        if self.ports != ports:
            raise InputError(f"{self.source} has {self.ports} port(s), but {role} needs {ports}")
