"""The report's section for each kind of result.

A module of this folder registers its function with `general.build_section`, for the class that the function's first
parameter is annotated with. Every module here is imported, so a new section needs no other edit.
"""

import importlib
import pkgutil

from ..contents import Run
from ..document import Section
from .general import build_section

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")


def build(run: Run, name: str) -> Section:
    """The section for the result of this name."""
    return build_section(run[name], run, name)
