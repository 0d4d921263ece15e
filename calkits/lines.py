"""Propagation along a uniform line, with time dependence exp(+j w t)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

SPEED_OF_LIGHT = 299_792_458.0


def propagation_constant(freq_hz: ArrayLike, ereff: ArrayLike = 1.0, cutoff_hz: ArrayLike = 0.0) -> NDArray[Any]:
    """gamma in 1/m. `ereff` has a negative imaginary part if lossy; `cutoff_hz` is that of the filled guide."""
    squared = np.asarray(ereff) * (np.square(cutoff_hz, dtype=float) - np.square(freq_hz, dtype=float))
    root = np.sqrt(squared + 0j)
    return 2 * np.pi / SPEED_OF_LIGHT * np.where(root.real + root.imag < 0, -root, root)


def effective_permittivity(freq_hz: ArrayLike, gamma: ArrayLike) -> NDArray[Any]:
    """The relative permittivity of the medium in which a plane wave would have this gamma."""
    return -np.square(np.asarray(gamma) * (SPEED_OF_LIGHT / (2 * np.pi * np.asarray(freq_hz))))
