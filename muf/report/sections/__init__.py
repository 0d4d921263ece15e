"""One builder for each kind of result. A new kind needs a file here and a line in `_BUILDERS`."""

from collections.abc import Callable
from typing import Any

from ...calibration.correction import Calibration
from ...circuit.load_pull.result import LoadPull
from ...circuit.simulation import Simulation
from ...circuit.specifications import Conformity
from ...models.tabulated.families.xparameters import XParameters
from ...models.tabulated.load_model import LoadModel
from ...models.three_port.model import ThreePort
from ...models.time_domain.model import TimeDomainModel
from ...rf.derived import Derived
from ...rf.sparameters import SParameters
from ...rf.verification import Verification
from ...rf.waves import Waves
from ..contents import Run
from ..document import Section
from . import (
    calibration,
    circuit,
    conformity,
    derived,
    general,
    load_model,
    load_pull,
    sparameters,
    td_model,
    three_port,
    verification,
    waves,
    xparameters,
)

_BUILDERS: dict[type, Callable[[Run, str, Any], Section]] = {
    Calibration: calibration.build,
    SParameters: sparameters.build,
    Waves: waves.build,
    XParameters: xparameters.build,
    LoadModel: load_model.build,
    TimeDomainModel: td_model.build,
    ThreePort: three_port.build,
    Simulation: circuit.build,
    Conformity: conformity.build,
    LoadPull: load_pull.build,
    Derived: derived.build,
    Verification: verification.build,
}


def build(run: Run, name: str) -> Section:
    result = run.results[name]
    builder = next((_BUILDERS[kind] for kind in type(result).__mro__ if kind in _BUILDERS), general.build)
    return builder(run, name, result)
