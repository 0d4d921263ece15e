"""A calibration from an error network that another program solved for."""

from dataclasses import replace
from typing import Literal

import numpy as np
import xarray as xr

from ...engine import InputError, Quantity, angle, apply
from ...rf import readings
from ...rf.sparameters import PORTS, SParameters
from ..correction import Calibration, calibration_from
from ..error_boxes import TERMS, port_slice, terms_from_network
from ..error_models import NETWORK_AXES, TIER_AXES, ErrorModel, LeakyNetwork, OnePortBox, TwoPortBoxes
from ..standards import SwitchTerms, switch_terms_on


def error_network(
    network: SParameters,
    switch_terms: SwitchTerms | None = None,
    *,
    port: Literal[1, 2] = 1,
    scale: float | None = None,
) -> Calibration:
    """Make a calibration from an error network that another program solved for.

    In 2 x 2 blocks, the analyser reads E11 + E12 S inv(I - E22 S) E21. If the network leaks from one port's box to the
    other's, the calibration corrects only whole two-port measurements.

    Parameters
    ----------
    network : SParameters
        A four-port whose ports 1 and 2 face the analyser, and 3 and 4 the device. A two-port is the box of one port.
    switch_terms : SParameters or a pair of them, optional
        A two-port with the forward term as S21 and the reverse one as S12, or the one-ports (forward, reverse).
    port : {1, 2}
        The analyser's port whose box a two-port `network` is.
    scale : float, optional
        If the network includes a power and phase calibration, the factor that turns its waves into RMS sqrt(W).

    Returns
    -------
    Calibration
        The network's error terms, with any uncertainty that it has.

    Examples
    --------
    >>> box = muf.SParameters.from_arrays([1e9], [[[0.05, 0.9], [0.9, 0]]])
    >>> raw = muf.SParameters.from_arrays([1e9], [0.455])
    >>> muf.error_network(box).correct(raw)["S11"].nominal.values.real.round(6)
    array([0.5])
    """
    if not isinstance(network, SParameters) or network.ports not in (2, 4) or port not in (1, 2):
        raise InputError(f"{getattr(network, 'source', 'this')} is no error network; expected four ports, or two")
    port_count = network.ports // 2
    if port_count == 1 and switch_terms is not None:
        raise InputError(f"{network.source} is the error box of one port, which has no switch terms")
    names = TERMS if port_count == 2 else TERMS[port_slice(port - 1)]
    terms = apply(terms_from_network, network.s, mixes=PORTS, returns=["term"], coords={"term": list(names)})
    trackings = terms.nominal.values[:, 2::3]
    if not trackings.all():
        paths = "port 3, and port 2 to port 4" if port_count == 2 else "port 2"
        raise InputError(
            f"{network.source} has no path from the analyser to the device; expected port 1 to lead to {paths}"
        )
    reference = network.reference
    if len(reference.ohms) > 1:
        reference = reference.at(reference.ohms[port_count:])
    reference = replace(reference, plane="at the device's side of the error network")
    model = _two_port_model(network, terms, switch_terms) if port_count == 2 else OnePortBox(terms=terms, ports=(port,))
    calibration = calibration_from("error network", model, readings.content_digest(network), reference)
    if scale is None:
        return calibration
    if not 0 < scale < np.inf:
        raise InputError(f"scale is {scale}; expected a positive number")
    e10 = network[f"S{1 + port_count}1"]
    return replace(calibration, magnitude=abs(e10) * scale, phase=angle(e10))


def _two_port_model(network: SParameters, terms: Quantity, switch_terms: SwitchTerms | None) -> ErrorModel:
    """Two separate boxes, unless any path from one to the other has a value or an uncertainty."""
    switch, e = switch_terms_on(switch_terms, network), network.s
    between_boxes = np.add.outer(range(4), range(4)) % 2 == 1
    if not (e.nominal.values[:, between_boxes].any() or e.u().values[:, between_boxes].any()):
        return TwoPortBoxes(terms=terms, switch_terms=switch)
    # As a second tier this model would lose its leakage. A calibration with later tiers is refused as a second tier,
    # so it is given one that changes nothing: ideal boxes, no isolation or switch terms, and an imbalance of 1.
    idle_tier = xr.DataArray(np.array([[0, 0, 1, 0, 0, 1, 1, 0, 0, 0, 0, 1]], complex), dims=TIER_AXES)
    return LeakyNetwork(
        terms=terms,
        switch_terms=switch,
        later=Quantity(idle_tier.expand_dims(freq_hz=network.freq_hz)),
        network=e.rename(dict(zip(PORTS, NETWORK_AXES, strict=True))),
    )
