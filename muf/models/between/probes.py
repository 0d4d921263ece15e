"""Trying a nominal device with a few incident waves like those that it was measured with."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...engine import Complex, Real
from ...rf.power import wave_from_dbm
from ..protocol import Device, HasTypicalWaves, Model, Respond, Response
from ..region import matched_waves

_SMALL_DRIVES_DBM = np.array([-30.0, -20, -10])  # for a model that does not say where it was measured
_RING = np.exp(2j * np.pi * np.arange(5) / 5)
_REFLECTION = 0.3  # of a ring of loads, unless the measured ones reach less far


@dataclass(frozen=True, eq=False)
class Probe:
    """A device, with incident waves amid its fitted region.

    centres: (drive, harmonic, port), the incident waves at a few drives.
    reach: (drive, port), how far each fundamental wave may move from there.
    """

    device: Device
    centres: Complex
    reach: Real

    @staticmethod
    def of(model: Model, freq_hz: float) -> "Probe":
        """The model at one of its fundamentals."""
        device = model.device(freq_hz)
        if isinstance(model, HasTypicalWaves):
            return Probe(device, *model.typical_waves(freq_hz))
        return Probe(device, *matched_waves(wave_from_dbm(_SMALL_DRIVES_DBM), device.harmonics, device.ports))

    @cached_property
    def _nominal(self) -> Respond:
        return self.device.bind(*(parameter.nominal.values[None] for parameter in self.device.parameters))

    def respond(self, a: Complex) -> Response:
        """The nominal response to `a` (case, harmonic, port), with no batch axis. It is zero where there is none."""
        with np.errstate(all="ignore"):
            return Response(*(np.where(np.isfinite(part[0]), part[0], 0) for part in self._nominal(a[None])))

    def ring(self, port: int) -> Complex:
        """(case, harmonic, port): the centres, with the fundamental at the port of this position going round them."""
        outgoing = np.abs(self.respond(self.centres).b[:, 0, port])
        a = np.repeat(self.centres[None], len(_RING), axis=0)
        a[..., 0, port] += np.outer(_RING, np.minimum(_REFLECTION * outgoing, self.reach[:, port]))
        return a.reshape(-1, *a.shape[2:])
