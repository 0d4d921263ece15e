"""The [model.NAME] section of a three-port model."""

from typing import Any, Literal

from ...models.three_port.fit import fit_three_port
from ...rf.waves import Waves
from ..fields import Dbm, Names, Section


class ThreePortSection(Section):
    kind: Literal["three-port"]
    data: str
    group_by: Names | None = None
    small_signal_dbm: Dbm | None = None
    nonlinear_dbm: Dbm | None = None
    reject_stray: bool = True

    def fit(self, name: str, waves: Waves) -> Any:
        return fit_three_port(
            waves,
            group_by=self.group_by,
            small_signal_dbm=self.small_signal_dbm,
            nonlinear_dbm=self.nonlinear_dbm,
            reject_stray=self.reject_stray,
            name=name,
        )
