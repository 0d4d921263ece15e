"""Measurement uncertainty for microwave metrology.

Each name is imported on first use, so that the command line answers at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__ as __version__

if TYPE_CHECKING:
    from .calibration.absolute import calibrate_phase as calibrate_phase
    from .calibration.absolute import calibrate_power as calibrate_power
    from .calibration.absolute import find_path as find_path
    from .calibration.bench_errors import Bench as Bench
    from .calibration.bench_errors import Joint as Joint
    from .calibration.bench_errors import Receivers as Receivers
    from .calibration.correction import Calibration as Calibration
    from .calibration.kit import Comb as Comb
    from .calibration.kit import Kit as Kit
    from .calibration.kit import Meter as Meter
    from .calibration.lrm import lrm as lrm
    from .calibration.one_port import one_port as one_port
    from .calibration.rtl import rtl as rtl
    from .calibration.solt import solt as solt
    from .calibration.standards import Standard as Standard
    from .calibration.trl import Line as Line
    from .calibration.trl import Reflect as Reflect
    from .calibration.trl import multiline_trl as multiline_trl
    from .calibration.unknown_thru import unknown_thru as unknown_thru
    from .circuit.active import active_load_pull as active_load_pull
    from .circuit.load_pull import load_pull as load_pull
    from .circuit.load_pull_closed_form import optimum_load as optimum_load
    from .circuit.load_pull_result import LoadPull as LoadPull
    from .circuit.parts import Part as Part
    from .circuit.simulation import Simulation as Simulation
    from .circuit.simulation import simulate as simulate
    from .circuit.simulation import simulate_chain as simulate_chain
    from .circuit.specifications import Conformity as Conformity
    from .circuit.specifications import Limit as Limit
    from .circuit.specifications import conformity as conformity
    from .circuit.supplies import dc_errors as dc_errors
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
    from .engine.ufloats import from_uncertainties as from_uncertainties
    from .engine.ufloats import to_uncertainties as to_uncertainties
    from .io.definitions import read_definition as read_definition
    from .io.kit_file import read_kit as read_kit
    from .io.measured import read as read
    from .io.saved import load as load
    from .io.saved import save as save
    from .io.scikit_rf import from_skrf as from_skrf
    from .io.scikit_rf import to_skrf as to_skrf
    from .io.tables import read_comb as read_comb
    from .io.tables import read_loads as read_loads
    from .io.tables import read_power_readings as read_power_readings
    from .io.td_equations import write_equations as write_equations
    from .models.cardiff import Cardiff as Cardiff
    from .models.cardiff import fit_cardiff as fit_cardiff
    from .models.hot_s import fit_hot_s as fit_hot_s
    from .models.load_dependent import fit_load_dependent_x as fit_load_dependent_x
    from .models.load_model import LoadModel as LoadModel
    from .models.own_basis import fit_basis as fit_basis
    from .models.pade import fit_pade as fit_pade
    from .models.protocol import Device as Device
    from .models.protocol import Model as Model
    from .models.protocol import Response as Response
    from .models.protocol import predict as predict
    from .models.qphd import fit_qphd as fit_qphd
    from .models.td_fit import fit_td_mtd as fit_td_mtd
    from .models.td_fit import fit_td_phd as fit_td_phd
    from .models.td_model import TimeDomainModel as TimeDomainModel
    from .models.three_port import ThreePort as ThreePort
    from .models.three_port_fit import fit_three_port as fit_three_port
    from .models.validation import Validation as Validation
    from .models.validation import hold_out as hold_out
    from .models.validation import validate as validate
    from .models.xparameters import XParameters as XParameters
    from .models.xparameters import fit_x_parameters as fit_x_parameters
    from .rf.derived import Derived as Derived
    from .rf.figures import convert as convert
    from .rf.figures import group_delay as group_delay
    from .rf.figures import losses as losses
    from .rf.figures import stability as stability
    from .rf.from_loads import s_from_loads as s_from_loads
    from .rf.networks import cascade as cascade
    from .rf.networks import deembed as deembed
    from .rf.networks import renormalise as renormalise
    from .rf.sparameters import SParameters as SParameters
    from .rf.time_domain import gate as gate
    from .rf.time_domain import time_domain as time_domain
    from .rf.verification import Verification as Verification
    from .rf.verification import verify as verify
    from .rf.waveforms import terminations as terminations
    from .rf.waveforms import waveforms as waveforms
    from .rf.waves import Waves as Waves
    from .study.runner import run_study as run_study

_PUBLIC = {
    "calibration.absolute": ["calibrate_phase", "calibrate_power", "find_path"],
    "calibration.bench_errors": ["Bench", "Joint", "Receivers"],
    "calibration.kit": ["Comb", "Kit", "Meter"],
    "calibration.lrm": ["lrm"],
    "calibration.one_port": ["one_port"],
    "calibration.rtl": ["rtl"],
    "calibration.solt": ["solt"],
    "calibration.standards": ["Standard"],
    "calibration.unknown_thru": ["unknown_thru"],
    "io.definitions": ["read_definition"],
    "io.kit_file": ["read_kit"],
    "calibration.correction": ["Calibration"],
    "calibration.trl": ["Line", "Reflect", "multiline_trl"],
    "circuit.parts": ["Part"],
    "circuit.simulation": ["Simulation", "simulate", "simulate_chain"],
    "circuit.specifications": ["Conformity", "Limit", "conformity"],
    "circuit.supplies": ["dc_errors"],
    "circuit.active": ["active_load_pull"],
    "circuit.load_pull": ["load_pull"],
    "circuit.load_pull_closed_form": ["optimum_load"],
    "circuit.load_pull_result": ["LoadPull"],
    "engine.arithmetic": ["stack"],
    "engine.budget": ["Budget"],
    "engine.covariance": ["correlation", "covariance"],
    "engine.errors": ["InputError", "MufWarning"],
    "engine.fitting": ["least_squares"],
    "engine.inputs": ["arcsine", "from_covariance", "from_repeats", "normal", "rectangular", "triangular"],
    "engine.propagation": ["propagate"],
    "engine.quantity": ["Quantity"],
    "engine.settings": ["settings"],
    "engine.ufloats": ["from_uncertainties", "to_uncertainties"],
    "io.measured": ["read"],
    "io.saved": ["load", "save"],
    "io.scikit_rf": ["from_skrf", "to_skrf"],
    "io.tables": ["read_comb", "read_loads", "read_power_readings"],
    "io.td_equations": ["write_equations"],
    "models.cardiff": ["Cardiff", "fit_cardiff"],
    "models.hot_s": ["fit_hot_s"],
    "models.load_dependent": ["fit_load_dependent_x"],
    "models.load_model": ["LoadModel"],
    "models.own_basis": ["fit_basis"],
    "models.pade": ["fit_pade"],
    "models.protocol": ["Device", "Model", "Response", "predict"],
    "models.qphd": ["fit_qphd"],
    "models.td_fit": ["fit_td_mtd", "fit_td_phd"],
    "models.td_model": ["TimeDomainModel"],
    "models.three_port": ["ThreePort"],
    "models.three_port_fit": ["fit_three_port"],
    "models.validation": ["Validation", "hold_out", "validate"],
    "models.xparameters": ["XParameters", "fit_x_parameters"],
    "rf.derived": ["Derived"],
    "rf.figures": ["convert", "group_delay", "losses", "stability"],
    "rf.from_loads": ["s_from_loads"],
    "rf.networks": ["cascade", "deembed", "renormalise"],
    "rf.sparameters": ["SParameters"],
    "rf.time_domain": ["gate", "time_domain"],
    "rf.verification": ["Verification", "verify"],
    "rf.waveforms": ["terminations", "waveforms"],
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
