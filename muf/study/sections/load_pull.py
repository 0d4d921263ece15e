"""The [load_pull.NAME] sections of a study."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from ...circuit.load_pull.closed_form import optimum_load
from ...circuit.load_pull.pull import load_pull
from ...engine import InputError, Result, located, suggestion
from ...io.parsing.values import Value
from ...rf import units
from ..exact import Kind
from ..fields import ComplexRatio, Compression, Dbm, Frequency, Names, Number, Parsed, RealOhms, Section
from ..sources import Sources
from .circuits import CircuitSection, build_netlist, note_exact_dc
from .identity import load_pull_content
from .parts import WrittenValues, quantities, reflections

Reflections = Annotated[list[Value], Parsed(WrittenValues, read=reflections, unit=units.REFLECTION)]


class LoadPullSection(Section):
    chain: Names | None = None
    circuit: str | None = None
    closed_form: bool = False
    drive_dbm: Dbm | None = None
    pin_dbm: Dbm | None = None
    pout_dbm: Dbm | None = None
    compression_db: Compression | None = None
    small_signal_dbm: Dbm | None = None
    side: Literal["load", "source"] = "load"
    harmonic: int = 1
    centre: ComplexRatio = Value(0j)
    radius: Annotated[float, Number(units.REFLECTION)] = 0.8
    rings: int = 8
    load: Reflections = []
    source: Reflections = []
    best_for: Names | None = None
    extrapolate: bool = False
    freq_hz: Frequency | None = None
    harmonics: int | None = None
    impedance: RealOhms | None = None

    def check(self, name: str, models: Mapping[str, Any], circuits: Mapping[str, Any]) -> None:
        if (self.chain is None) == (self.circuit is None):
            raise InputError(f"load_pull.{name}: expected either a `chain` of models or the name of a `circuit`")
        for model in self.chain or ():
            if model not in models:
                raise InputError(f"load_pull.{name}.chain: no model is named '{model}'; {suggestion(model, models)}")
        if self.circuit is not None and self.circuit not in circuits:
            hint = suggestion(self.circuit, circuits)
            raise InputError(f"load_pull.{name}.circuit: no circuit is named '{self.circuit}'; {hint}")
        others = sorted(self.model_fields_set - {"closed_form", "chain", "drive_dbm", "freq_hz"})
        if self.closed_form and (others or len(self.chain or ()) != 1 or self.drive_dbm is None):
            refused = f", and not `{'`, `'.join(others)}`" if others else ""
            raise InputError(
                f"load_pull.{name}: the closed form takes a `chain` of one model, `drive_dbm` and `freq_hz`{refused}"
            )
        if self.centre.u:
            raise InputError(f"load_pull.{name}.centre: it only places the grid, so expected no uncertainty")


def build_load_pull(
    name: str,
    section: LoadPullSection,
    circuits: Mapping[str, CircuitSection],
    results: Mapping[str, Any],
    sources: Sources,
    notes: list[str],
) -> Result:
    """Of a circuit, a load-pull takes the parts with their tolerances, and not the drives, sources or loads."""
    key = f"load_pull.{name}"
    if section.closed_form and section.chain:
        with located(key):
            return optimum_load(results[section.chain[0]], section.drive_dbm, freq_hz=section.freq_hz)
    circuit = circuits[section.circuit] if section.circuit else CircuitSection(chain=section.chain, drive_dbm=[0.0])
    netlist = build_netlist(section.circuit or name, circuit, results, sources)
    content = load_pull_content(circuit.content(results), section.load, section.source)
    options = {option: value for option, value in section if option not in ("chain", "circuit", "closed_form")}
    options["centre"] = section.centre.value
    options |= {option: getattr(circuit, option) for option in ("harmonics", "impedance") if options[option] is None}
    if section.freq_hz is None and isinstance(circuit.freq_hz, float):
        options["freq_hz"] = circuit.freq_hz
    with located(key):
        for side in ("load", "source"):
            options[side] = quantities(options[side], side, f"tolerance of the {side}", f"{key}.{side}", content)
            sources.exact.checked(Kind.TERMINATION, f"{side} of {name}", options[side])
        pull = load_pull(netlist, **options)
    note_exact_dc(name, pull, notes)
    return pull
