"""Measurement uncertainty for microwave metrology.

Each name is imported on first use, so that the command line answers at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__ as __version__

if TYPE_CHECKING:
    from .calibration.absolute import Comb as Comb
    from .calibration.absolute import calibrate_phase as calibrate_phase
    from .calibration.absolute import calibrate_power as calibrate_power
    from .calibration.correction import Calibration as Calibration
    from .calibration.trl import Line as Line
    from .calibration.trl import Reflect as Reflect
    from .calibration.trl import multiline_trl as multiline_trl
    from .circuit.simulation import Simulation as Simulation
    from .circuit.simulation import simulate_chain as simulate_chain
    from .engine.arithmetic import stack as stack
    from .engine.budget import Budget as Budget
    from .engine.covariance import correlation as correlation
    from .engine.covariance import covariance as covariance
    from .engine.errors import InputError as InputError
    from .engine.errors import MufWarning as MufWarning
    from .engine.fitting import least_squares as least_squares
    from .engine.inputs import arcsine as arcsine
    from .engine.inputs import from_covariance as from_covariance
    from .engine.inputs import from_repeats as from_repeats
    from .engine.inputs import normal as normal
    from .engine.inputs import rectangular as rectangular
    from .engine.inputs import triangular as triangular
    from .engine.propagation import propagate as propagate
    from .engine.quantity import Quantity as Quantity
    from .engine.settings import settings as settings
    from .io.measured import read as read
    from .io.saved import load as load
    from .io.saved import save as save
    from .io.tables import read_comb as read_comb
    from .io.tables import read_loads as read_loads
    from .io.tables import read_power_readings as read_power_readings
    from .models.xparameters import XParameters as XParameters
    from .models.xparameters import fit_x_parameters as fit_x_parameters
    from .rf.sparameters import SParameters as SParameters
    from .rf.waves import Waves as Waves
    from .study.runner import run_study as run_study

_PUBLIC = {
    "calibration.absolute": ["Comb", "calibrate_phase", "calibrate_power"],
    "calibration.correction": ["Calibration"],
    "calibration.trl": ["Line", "Reflect", "multiline_trl"],
    "circuit.simulation": ["Simulation", "simulate_chain"],
    "engine.arithmetic": ["stack"],
    "engine.budget": ["Budget"],
    "engine.covariance": ["correlation", "covariance"],
    "engine.errors": ["InputError", "MufWarning"],
    "engine.fitting": ["least_squares"],
    "engine.inputs": ["arcsine", "from_covariance", "from_repeats", "normal", "rectangular", "triangular"],
    "engine.propagation": ["propagate"],
    "engine.quantity": ["Quantity"],
    "engine.settings": ["settings"],
    "io.measured": ["read"],
    "io.saved": ["load", "save"],
    "io.tables": ["read_comb", "read_loads", "read_power_readings"],
    "models.xparameters": ["XParameters", "fit_x_parameters"],
    "rf.sparameters": ["SParameters"],
    "rf.waves": ["Waves"],
    "study.runner": ["run_study"],
}
_HOMES = {name: module for module, names in _PUBLIC.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'muf' has no attribute '{name}'")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
