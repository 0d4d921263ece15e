"""Physical models of standards, meters and combs, as plain NumPy functions that accept leading batch axes.

The kit files that come with the package are listed by `shipped`.
"""

from pathlib import Path

from .instruments import meter_power
from .lines import (
    coaxial_line,
    effective_permittivity,
    line_network,
    pin_gap_inductance,
    planar_impedance,
    propagation_constant,
    rectangular_waveguide,
)
from .offset import offset_load, offset_open, offset_short, offset_thru

__all__ = [
    "coaxial_line",
    "effective_permittivity",
    "line_network",
    "meter_power",
    "offset_load",
    "offset_open",
    "offset_short",
    "offset_thru",
    "pin_gap_inductance",
    "planar_impedance",
    "propagation_constant",
    "rectangular_waveguide",
    "shipped",
]


def shipped() -> dict[str, Path]:
    """The kit files that come with the package.

    Returns
    -------
    dict of str to pathlib.Path
        The path of each file, by the kit's name.

    Examples
    --------
    >>> {path.suffix for path in calkits.shipped().values()}
    {'.toml'}
    """
    return {path.stem: path for path in sorted((Path(__file__).parent / "kits").glob("*.toml"))}
