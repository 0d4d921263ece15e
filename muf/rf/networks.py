"""Cascading, de-embedding and renormalising S-parameters."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import xarray as xr

from ..engine import Complex, InputError, Quantity, apply, warn
from . import grids, transforms, units
from .derived.result import require_type, warn_near_zero
from .matrices import Matrix
from .reference import Impedance, Reference
from .sparameters import PORTS, SParameters


def port_ohms(network: SParameters, port: int) -> complex | None:
    return complex(network.ohms[port - 1]) if network.reference.ohms else None


def check_same_impedance(network: SParameters, port: int, other: SParameters, other_port: int) -> None:
    """Refuse two ports whose reference impedances differ, and warn of two that cannot be compared."""
    ours, theirs = port_ohms(network, port), port_ohms(other, other_port)
    if ours is None or theirs is None:
        if ours != theirs or network.reference.impedance != other.reference.impedance:
            warn(
                f"the reference impedance of {network.source} is {network.reference.impedance}, and that of "
                f"{other.source} is {other.reference.impedance}. They are taken to be equal; any difference is not in "
                "the uncertainty"
            )
    elif abs(ours - theirs) > 1e-9 * abs(ours):
        raise InputError(
            f"port {port} of {network.source} refers to {Reference().at(ours).impedance}, but port {other_port} of "
            f"{other.source} to {Reference().at(theirs).impedance}; renormalise one of them first"
        )


def _on_grid(network: SParameters, target: SParameters) -> Quantity:
    """The network's S-parameters at the frequencies of `target`, all of which it must have."""
    places = grids.locate(target.freq_hz, network.freq_hz, target.source, network.source)
    return network.s.isel(freq_hz=places).assign_coords(freq_hz=target.freq_hz)


def _reference(base: Reference, ports: list[tuple[SParameters, int]], plane: str) -> Reference:
    """`base` at a new plane, with the impedance of each of these ports. That is a number only if all of them are."""
    if unknown := [network.reference.impedance for network, _ in ports if not network.reference.ohms]:
        return replace(base, impedance=unknown[0], ohms=(), plane=plane)
    return replace(base.at([complex(network.ohms[port - 1]) for network, port in ports]), plane=plane)


def _across_junction(ohms: complex | None) -> Complex:
    """The change of waves across the junction of two ports with this reference impedance.

    The power wave that leaves a port of impedance Z is the one that enters a port of conj(Z), not of Z.
    """
    if ohms is None or not ohms.imag:
        return np.eye(2, dtype=complex)
    return transforms.impedance_change(np.array(ohms.conjugate()), np.array(ohms))


def _join(left: Complex, right: Complex, junction: Complex) -> Complex:
    """Join port 2 of a two-port to port 1 of a one-port or two-port.

    Nothing is divided by a transmission, so any may be zero.
    """
    changes = np.array([transforms.inverse(junction), np.eye(2)])[: right.shape[-1]]
    first, right = Matrix.from_array(left), transforms.transform_network(right, changes)
    loop = 1 / (1 - first.m22 * right[..., 0, 0])
    reflection = first.m11 + first.m12 * first.m21 * right[..., 0, 0] * loop
    if right.shape[-1] == 1:
        return reflection[..., None, None]
    second = Matrix.from_array(right)
    output = second.m22 + second.m21 * second.m12 * first.m22 * loop
    return Matrix(reflection, first.m12 * second.m12 * loop, first.m21 * second.m21 * loop, output).array()


def cascade(*networks: SParameters) -> SParameters:
    """Join port 2 of each two-port to port 1 of the next.

    Parameters
    ----------
    *networks : SParameters
        Two or more two-ports, in order. The last may be a one-port, and the result then is too.

    Returns
    -------
    SParameters
        It has the frequencies of the network that has fewest, and all the others must have those.

    Examples
    --------
    >>> s = muf.normal("pad", [[[0.1, 0.5], [0.5, 0.1]]], 0.001)
    >>> pad = muf.SParameters.from_arrays([1e9], s, impedance=50)
    >>> print(f"{abs(muf.cascade(pad, pad)['S21'])[0]}")
    0.2525(10)
    """
    if len(networks) < 2:
        raise InputError(f"found {len(networks)} network(s) to cascade; expected two or more")
    for place, network in enumerate(networks, 1):
        require_type(network, SParameters, "a cascade")
        if place < len(networks) or network.ports != 1:
            network.require_ports(2, f"place {place} of a cascade of {len(networks)}")
    first, last = networks[0], networks[-1]
    coarsest = min(networks, key=lambda network: len(network.freq_hz))
    s = _on_grid(first, coarsest)
    for before, network in pairwise(networks):
        check_same_impedance(before, 2, network, 1)
        junction = _across_junction(port_ohms(network, 1) and port_ohms(before, 2))
        right = _on_grid(network, coarsest).drop_vars(PORTS).rename(to_port="to_next", from_port="from_next")
        numbers = dict.fromkeys(PORTS, np.arange(1, network.ports + 1))
        s = apply(_join, s, right, junction, mixes=(*PORTS, "to_next", "from_next"), returns=PORTS, coords=numbers)
    ports = [(first, 1), (last, 2)][: last.ports]
    reference = _reference(first.reference, ports, f"the outer ports of a cascade of {len(networks)} networks")
    modes = last.modes if first.modes[:1] == last.modes[:1] else ()
    return SParameters(s, reference, f"the cascade that starts with {first.source}", modes=modes)


def _without_fixture(s: Complex, fixture: Complex, junction: Complex, port: int) -> Complex:
    change = transforms.product(junction, transforms.through_fixture(fixture))
    by_port = [change if number == port else np.eye(2) for number in range(1, s.shape[-1] + 1)]
    return transforms.transform_network(s, np.stack(np.broadcast_arrays(*by_port), axis=-3))


def deembed(network: SParameters, left: SParameters | None = None, right: SParameters | None = None) -> SParameters:
    """Remove a fixture from either port of a network, or from both.

    Parameters
    ----------
    network : SParameters
        The one-port or two-port, as measured with its fixtures.
    left, right : SParameters, optional
        The two-port fixture at port 1 and at port 2. Port 1 of each faces the analyser, on both sides. A fixture may
        have more frequencies than the network.

    Returns
    -------
    SParameters
        The network behind the fixtures, with their uncertainty.

    Examples
    --------
    >>> s = muf.normal("pad", [[[0.1, 0.5], [0.5, 0.1]]], 0.001)
    >>> pad = muf.SParameters.from_arrays([1e9], s, impedance=50)
    >>> measured = muf.SParameters.from_arrays([1e9], [0.2], impedance=50)
    >>> print(f"{muf.deembed(measured, left=pad)['S11'].real[0]}")
    0.3846(38)
    """
    require_type(network, SParameters, "de-embedding")
    fixtures = {port: fixture for port, fixture in ((1, left), (2, right)) if fixture is not None}
    if not fixtures:
        raise InputError("there is nothing to de-embed; expected `left`, `right` or both")
    if network.ports > 2 or (network.ports == 1 and right is not None):
        raise InputError(
            f"{network.source} has {network.ports} port(s); expected a two-port, or a one-port with `left` alone"
        )
    s, ports = network.s, [(network, port) for port in range(1, network.ports + 1)]
    for port, fixture in fixtures.items():
        require_type(fixture, SParameters, "de-embedding")
        fixture.require_ports(2, "a fixture")
        check_same_impedance(network, port, fixture, 1)
        fixture_s = _on_grid(fixture, network)
        through = fixture_s.sel(to_port=2, from_port=1) * fixture_s.sel(to_port=1, from_port=2)
        if (blocked := through.nominal.values == 0).any():
            where = grids.bands(network.freq_hz, blocked)
            raise InputError(f"{fixture.source} does not transmit both ways at {where}, so it cannot be removed")
        warn_near_zero(through, f"the transmission of {fixture.source} is zero", "the result there means little")
        fixture_s = fixture_s.rename(to_port="to_fixture", from_port="from_fixture")
        junction = _across_junction(port_ohms(network, port) and port_ohms(fixture, 2))
        s = apply(
            _without_fixture, s, fixture_s, junction, port, mixes=(*PORTS, "to_fixture", "from_fixture"), returns=PORTS
        )
        if network.reference.ohms:
            ports[port - 1] = (fixture, 2)
    where = " and ".join(f"port {port}" for port in fixtures)
    plane = f"behind the fixture at {where}; before de-embedding, {network.reference.plane}"
    return SParameters(
        s, _reference(network.reference, ports, plane), f"{network.source} (de-embedded)", modes=network.modes
    )


def transformed(network: SParameters, matrices: Complex) -> Quantity:
    """The network's matrix in other variables, given one exact 2 x 2 matrix on (a, b) for each port."""
    labelled = xr.DataArray(matrices, dims=("port", *transforms.WAVE_AXES))
    return apply(transforms.transform_network, network.s, labelled, mixes=(*PORTS, *labelled.dims), returns=PORTS)


def renormalise(network: SParameters, impedance: Impedance) -> SParameters:
    """Refer a network to the power waves of another impedance.

    Parameters
    ----------
    network : SParameters
        Its present reference impedance must be a known number.
    impedance : complex or sequence of complex
        The new one in ohms, real or complex: one for all ports, or one for each.

    Returns
    -------
    SParameters
        The same network in the new waves.

    Examples
    --------
    A 75 ohm load reflects 0.2 in 50 ohms, and nothing in 75:

    >>> load = muf.SParameters.from_arrays([1e9], muf.normal("load", [0.2], 0.001), impedance=50)
    >>> print(f"{muf.renormalise(load, 75)['S11'].real[0]}")
    0.0000(10)
    """
    require_type(network, SParameters, "renormalising")
    old, reference = network.ohms, network.reference.at(impedance)
    if np.size(impedance) not in (1, network.ports):
        raise InputError(
            f"found {np.size(impedance)} impedances for {network.source}; expected one, or one for each of its "
            f"{network.ports} port(s)"
        )
    for ohms in reference.ohms:
        units.OHM.check("the new impedance", ohms)
    new = np.broadcast_to(np.array(reference.ohms, complex), network.ports)
    return SParameters(
        transformed(network, transforms.impedance_change(old, new)), reference, network.source, modes=network.modes
    )
