"""The [model.NAME] sections of the time-domain models."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

from ...engine import warn
from ...models.time_domain.fit import fit_td_mtd, fit_td_phd
from ...rf.waves import Waves
from ..fields import Names, Section, listed


class _TimeDomainSection(Section):
    data: str
    group_by: Names | None = None
    form: Literal["network", "polynomial"] | None = None
    units: Annotated[list[int], BeforeValidator(listed)] | None = None
    order: int | None = None
    inputs: Names | None = None
    iterations: int | None = None
    seed: int | None = None
    at: dict[str, float] = {}

    def _options(self) -> dict[str, Any]:
        if self.group_by:
            warn("group_by has no effect: a time-domain model is one fit to all states")
        keys = ("form", "units", "order", "inputs", "iterations", "seed")
        return {key: value for key, value in self if key in keys and value is not None}


class TdPhdSection(_TimeDomainSection):
    kind: Literal["td-phd"]

    def fit(self, name: str, waves: Waves) -> Any:
        return fit_td_phd(waves, name=name, **self._options())


class TdMtdSection(_TimeDomainSection):
    kind: Literal["td-mtd"]
    taps: int | None = None

    def fit(self, name: str, waves: Waves) -> Any:
        return fit_td_mtd(waves, taps=self.taps, name=name, **self._options())
