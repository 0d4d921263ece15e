"""The table of model families: each study `kind`, and the function that fits it.

Each function takes the corrected waves, and then keywords alone, among them `name`. `fit_basis` is not listed, because
its basis is Python code, which a study cannot hold.
"""

from collections.abc import Callable

from .protocol import Model
from .tabulated.families.cardiff import fit_cardiff
from .tabulated.families.hot_s import fit_hot_s
from .tabulated.families.load_dependent import fit_load_dependent_x
from .tabulated.families.pade import fit_pade
from .tabulated.families.qphd import fit_qphd
from .tabulated.families.xparameters import fit_x_parameters
from .three_port.fit import fit_three_port
from .time_domain.fit import fit_td_mtd, fit_td_phd

FAMILIES: dict[str, Callable[..., Model]] = {
    "x-parameters": fit_x_parameters,
    "hot-s": fit_hot_s,
    "load-dependent-x": fit_load_dependent_x,
    "qphd": fit_qphd,
    "pade": fit_pade,
    "cardiff": fit_cardiff,
    "three-port": fit_three_port,
    "td-phd": fit_td_phd,
    "td-mtd": fit_td_mtd,
}
