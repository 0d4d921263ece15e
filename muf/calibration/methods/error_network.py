"""A calibration from an error network that another program solved for."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ...engine import Complex, InputError, Quantity, angle, apply, stored_as
from ...rf import readings
from ...rf.matrices import Matrix, stacked
from ...rf.sparameters import PORTS, SParameters
from .. import error_boxes
from ..correction import Calibration, at_frequencies
from ..standards import SwitchTerms, switch_terms_on

_NETWORK = ("network_to", "network_from")


def _terms(e: Complex) -> Complex:
    ports = e.shape[-1] // 2
    boxes = ((near, near + ports) for near in range(ports))
    each = [one for i, k in boxes for one in (e[..., i, i], e[..., k, k], e[..., i, k] * e[..., k, i])]
    return stacked(*each, *([e[..., 2, 0] * e[..., 1, 3]] if ports == 2 else []))


def _without_leakage(raw: Complex, e: Complex) -> Complex:
    """The ratios that the two boxes alone would have given."""
    e11, e12, e21, e22 = (e[..., i : i + 2, k : k + 2] for i in (0, 2) for k in (0, 2))
    inner = _inverse(e12) @ (raw - e11) @ _inverse(e21)
    return error_boxes._as_read(Matrix.from_array(_inverse(np.eye(2) + inner @ e22) @ inner), _terms(e))


def _inverse(matrix: Complex) -> Complex:
    m = Matrix.from_array(matrix)
    return Matrix(m.m22, -m.m12, -m.m21, m.m11).scaled(1 / m.det()).array()


@stored_as("leaky calibration")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LeakyCalibration(Calibration):
    """`network` couples the two ports' boxes, so only whole two-port measurements can be corrected."""

    network: Quantity

    def correct(self, raw: Any, port: int | None = None, *, relative: bool = False) -> Any:
        if port or len(self.ports) < 2 or not (isinstance(raw, SParameters) and raw.ports == 2):
            raise InputError(f"{raw.source}: the error network leaks between its ports, so it corrects only two-ports")
        return super().correct(raw)

    def _first_ratios(self, raw: SParameters) -> Quantity:
        network = at_frequencies(self.network, raw.freq_hz, raw.source, "the error network")
        return apply(_without_leakage, super()._first_ratios(raw), network, mixes=[*PORTS, *_NETWORK], returns=PORTS)


def error_network(
    network: SParameters, switch_terms: SwitchTerms | None = None, *, port: int = 1, scale: float | None = None
) -> Calibration:
    """The calibration of a four-port error network, whose ports 1 and 2 face the analyser, and 3 and 4 the device.

    In 2 x 2 blocks, the analyser reads E11 + E12 S inv(I - E22 S) E21. A two-port is the error box of one `port`.
    scale: if the network includes a power and phase calibration, what turns its waves into RMS sqrt(W).
    """
    if not isinstance(network, SParameters) or network.ports not in (2, 4) or port not in (1, 2):
        raise InputError(f"{getattr(network, 'source', 'this')} is no error network; expected four ports, or two")
    ports, e = network.ports // 2, network.s
    if ports == 1 and switch_terms is not None:
        raise InputError(f"{network.source} is the error box of one port, which has no switch terms")
    names = error_boxes.TERMS if ports == 2 else error_boxes.TERMS[3 * port - 3 : 3 * port]
    terms = apply(_terms, e, mixes=PORTS, returns=["term"], coords={"term": list(names)})
    if not terms.nominal.values[:, 2::3].all():
        raise InputError(
            f"{network.source} has no path from the analyser to the device; expected port 1 to lead to port "
            f"{1 + ports}{', and port 2 to port 4' * (ports - 1)}"
        )
    ohms = network.reference.ohms
    reference = network.reference.at(ohms[ports:]) if len(ohms) > 1 else network.reference
    found: dict[str, Any] = {
        "reference": replace(reference, plane="at the device's side of the error network"),
        "ports": (1, 2) if ports == 2 else (port,),
        "switch_terms": switch_terms_on(switch_terms, network),
    }
    if scale is not None:
        if not 0 < scale < np.inf:
            raise InputError(f"scale is {scale}; expected a positive number")
        e10 = network[f"S{1 + ports}1"]
        found |= {"magnitude": abs(e10) * scale, "phase": angle(e10)}
    across = np.add.outer(range(2 * ports), range(2 * ports)) % 2 == 1
    if ports == 1 or not (e.nominal.values[:, across].any() or e.u().values[:, across].any()):
        return Calibration("error network", terms, readings.content_digest(network), **found)
    # An idle later tier, since a calibration that has one is never made the second tier, which would lose the leakage.
    idle = xr.DataArray(np.array([[0, 0, 1, 0, 0, 1, 1, 0, 0, 0, 0, 1]], complex), dims=("tier", "entry"))
    return LeakyCalibration(
        "error network", terms, readings.content_digest(network),
        later=Quantity(idle.expand_dims(freq_hz=network.freq_hz)),
        network=e.rename(dict(zip(PORTS, _NETWORK, strict=True))), **found,
    )  # fmt: skip
