"""The [circuit.NAME] sections of a study."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from ..circuit.simulation import Simulation, simulate_chain
from ..engine.errors import located
from ..io import tables
from .fields import Dbm, Frequency, Names, Section, listed
from .sources import Sources


class CircuitSection(Section):
    chain: Names
    drive_dbm: Annotated[list[Dbm], BeforeValidator(listed), Field(min_length=1)]
    loads: str | None = None
    freq_hz: Frequency | None = None


def build_circuit(name: str, section: CircuitSection, results: Mapping[str, Any], sources: Sources) -> Simulation:
    with located(f"circuit.{name}.loads"):
        loads = tables.read_loads(sources.path(section.loads)) if section.loads else None
    with located(f"circuit.{name}"):
        chain = [results[one] for one in section.chain]
        return simulate_chain(chain, section.drive_dbm, loads=loads, freq_hz=section.freq_hz)
