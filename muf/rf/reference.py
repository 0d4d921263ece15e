"""What a result's numbers refer to."""

from dataclasses import dataclass

POWER_WAVES = "RMS power waves in sqrt(W), current into the device, time dependence exp(+jwt)"


@dataclass(frozen=True)
class Reference:
    """The reference impedance, the wave definition and the reference plane, in words.

    `ohms` is the impedance as a number, one for each port or one for all, where it is known.
    """

    impedance: str = "as in the data"
    waves: str = POWER_WAVES
    plane: str = "as in the data"
    ohms: tuple[float, ...] = ()
