"""Measured standards and their definitions, as the methods other than TRL take them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from ..engine import InputError, Quantity, Real, as_quantity, digest, rearranged, stack, warn
from ..rf import grids, readings
from ..rf.reference import Reference
from ..rf.sparameters import SParameters
from ..rf.waves import Waves
from .correction import at_frequencies, one_port_of
from .kit import KitStandard, along_frequency

Measured = SParameters | Waves | tuple[SParameters, SParameters]
SwitchTerms = SParameters | tuple[SParameters, SParameters]
_GAIN_MARGIN = 0.01  # a measured definition of a lossless standard strays this far above 1


@dataclass(frozen=True, eq=False)
class Standard:
    """A raw measurement, and what the standard really is.

    measured: a one-port; a two-port, whose S11 and S22 are the standard on each port; or (on port 1, on port 2).
    definition: a kit's standard, S-parameters, or a reflection as a number or quantity. A thru is flush by default.
        A pair of them, (on port 1, on port 2), is two standards, as for ports of different sex.
    """

    measured: Measured
    definition: Any = None

    @property
    def parts(self) -> tuple[Any, ...]:
        return self.measured if isinstance(self.measured, tuple) else (self.measured,)

    @property
    def source(self) -> str:
        return self.parts[0].source


def identity_of(measurements: Iterable[SParameters | Waves]) -> str:
    return digest(*sorted(readings.content_digest(one) for one in measurements))


def by_frequency(waves: Waves, wave: Quantity, grid: Real | None = None) -> Quantity:
    """One port's wave (state, harmonic) along frequency, which must come once each; on `grid`'s values, if given."""
    found = np.outer(waves.freq_hz, wave.coords["harmonic"].values).ravel()
    found = grids.cluster(found) if grid is None else grid[grids.locate(found, grid, waves.source, "the calibration")]
    order = np.argsort(found)
    twice = np.flatnonzero(np.diff(found[order]) == 0)
    if len(twice):
        raise InputError(
            f"{waves.source} holds {grids.hertz(found[order][twice[0]])} more than once; "
            "expected one state for each frequency, with any repeats in files of their own"
        )
    return rearranged(wave, lambda array: xr.DataArray(array.values.ravel()[order], {"freq_hz": found[order]}))


def reflection(measured: Measured, port: int, both: bool = False) -> SParameters:
    """The raw reflection at a port. With `both`, the other port has its own, so a single one-port will not do."""
    if isinstance(measured, tuple):
        return reflection(measured[port - 1], port)
    if isinstance(measured, Waves):
        if port not in measured.ports:
            raise InputError(f"{measured.source} has no rows for port {port}")
        a, b = (wave.sel(port=port, harmonic=measured.harmonics[:1]) for wave in (measured.a, measured.b))
        ratio = by_frequency(measured, b / a)
        return SParameters.from_arrays(ratio.coords["freq_hz"].values, ratio, source=measured.source)
    if both and measured.ports == 1:
        raise InputError(f"{measured.source} has one port; give the standard on both: a two-port, or port1 and port2")
    return one_port_of(measured, port)


def on_grid(measured: SParameters, first: SParameters) -> Quantity:
    """Its S-parameters, with exactly the frequencies of the first standard."""
    if not isinstance(measured, SParameters):
        raise InputError(f"{measured.source} is a wave table; this standard needs a Touchstone or .w2p file")
    grids.check_same(first.freq_hz, measured.freq_hz, first.source, measured.source)
    return measured.s.assign_coords(freq_hz=first.freq_hz)


def scalar(s: Quantity) -> Quantity:
    return s.isel(to_port=0, from_port=0).drop_vars(["to_port", "from_port"])


def defined(standard: Standard, grid: Real, ports: int, port: int = 1) -> SParameters:
    """The standard's definition at these frequencies; that on `port`, if each has its own."""
    definition, name = standard.definition, f"the definition of {standard.source}"
    if standard.source == SParameters.source:  # made from arrays, with no name
        name = "the thru's definition" if ports == 2 else "a reflection standard's definition"
    if isinstance(definition, tuple):
        if len(definition) != 2 or ports != 1:
            raise InputError(f"{name} has {len(definition)} values; only a reflection may have two, one for each port")
        definition = definition[port - 1]
    if isinstance(definition, KitStandard):
        found = definition.network(grid)
    elif isinstance(definition, SParameters):
        found = replace(definition, s=at_frequencies(definition.s, grid, standard.source, definition.source))
    elif ports == 2 and definition is None:
        found = SParameters.from_arrays(grid, np.broadcast_to(1 - np.eye(2), (len(grid), 2, 2)), source=name)
    elif definition is None:
        raise InputError(
            f"{standard.source} has no definition; expected a reflection, S-parameters or a kit's standard"
        )
    else:
        value = as_quantity(definition)
        if "freq_hz" in value.coords and value.ndim == 1:
            value = at_frequencies(value, grid, standard.source, name)
        elif not value.ndim:
            value = value + xr.zeros_like(along_frequency(grid))
        found = SParameters.from_arrays(grid, value, source=name)
    found.require_ports(ports, name)
    if not (isinstance(definition, KitStandard) and definition.model == "data"):  # reading its kit has warned
        warn_of_gain(replace(found, source=name) if found.source == SParameters.source else found)
    return found


def warn_of_gain(definition: SParameters) -> None:
    """A passive network gives back no more than it gets, from any mix of incident waves. Not for raw readings."""
    s = np.nan_to_num(definition.s.nominal.values)
    gain = np.linalg.norm(s, 2, axis=(1, 2))
    if gain.max() <= 1 + _GAIN_MARGIN:
        return
    u = np.nan_to_num(definition.s.u().values).max(axis=(1, 2, 3))
    if (active := gain > 1 + _GAIN_MARGIN + 3 * u).any():
        warn(
            f"{definition.source} has a gain of up to {20 * np.log10(gain[active].max()):.3g} dB, at "
            f"{grids.bands(definition.freq_hz, active)}, but a standard is passive; check its values and their format"
        )


def reference_of(definitions: Sequence[SParameters], ohms: float | None) -> Reference:
    """The one impedance that the definitions are referred to. Plain numbers take the others', or else `ohms` or 50."""
    stated = {one.source: one.reference for one in definitions if one.reference.ohms}
    if ohms is not None:
        stated["`impedance`"] = Reference().at(ohms)
    plane = "where the standards are defined"
    if len({frozenset(one.ohms) for one in stated.values()}) > 1:
        listed = "; ".join(f"{source}: {reference.impedance}" for source, reference in stated.items())
        raise InputError(f"the standards are defined in different impedances ({listed}); expected one for all")
    guides = [one.reference for one in definitions if "waveguide" in one.reference.impedance]
    if guides and ohms is None:
        return replace(guides[0], plane=plane)
    return Reference(plane=plane).at(next(iter(stated.values())).ohms if stated else 50)


def usual_switch_terms(given: SParameters) -> SParameters:
    """NIST's analysers save the reverse term in the place of S11, where other files have it as S12."""
    given.require_ports(2, "a file of both switch terms")
    (s11, s12), (s21, s22) = np.nan_to_num(given.s.nominal.values).any(axis=0)
    if (s12 and s21) or not (s11 or s22):
        return given
    if s12 or s22:
        raise InputError(
            f"{given.source} has reflections, but its {'S21' if s12 else 'S12'} is zero; expected the forward switch "
            "term as S21 and the reverse one as S12, or a one-port file for each"
        )
    warn(f"{given.source} has only S11 and S21, which are read as NIST saves them: the reverse and the forward term")
    return SParameters.from_arrays(given.freq_hz, rearranged(given.s, _first_row_reversed), source=given.source)


def _first_row_reversed(array: xr.DataArray) -> xr.DataArray:
    return array.copy(data=np.stack([array.values[:, 0, ::-1], array.values[:, 1]], axis=1))


def switch_terms_on(given: SwitchTerms | None, thru: SParameters) -> Quantity | None:
    """(freq_hz, direction), at the thru's frequencies."""
    if given is None:
        return None
    if isinstance(given, SParameters):
        given = usual_switch_terms(given)
        terms = [(given["S21"], given.source), (given["S12"], given.source)]
    else:
        for one in given:
            one.require_ports(1, "a file of one switch term")
        terms = [(one["S11"], one.source) for one in given]
    found = [at_frequencies(term, thru.freq_hz, thru.source, source) for term, source in terms]
    return stack(found, "direction", ["forward", "reverse"])


def required_switch_terms(given: SwitchTerms | None, thru: SParameters, method: str) -> Quantity | None:
    if given is None and not thru.switch_free:
        raise InputError(
            f"{method} needs switch terms, and none are given for {thru.source}: add `switch_terms`, or measure all "
            'four waves (.w2p). If the analyser has already removed them, say so: switch_terms = "removed"'
        )
    return switch_terms_on(given, thru)
