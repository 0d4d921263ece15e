"""Uncertainty budgets."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .errors import InputError, suggestion
from .mechanism import Mechanism

_GROUPINGS = ("mechanism", "origin")


@dataclass(frozen=True, eq=False)
class Budget:
    """First-order standard uncertainties by source, which add in squares to `total`.

    `contributions` has a first dimension `source`. By mechanism, that also has the coordinates `origin`, `id`,
    `value`, `distribution`, `u_input`, `dof` and `evaluation`. `budget["name"]` is one source's contribution.
    """

    contributions: xr.DataArray

    @staticmethod
    def of(mechanisms: Sequence[Mechanism], variances: xr.DataArray, by: str) -> "Budget":
        if by not in _GROUPINGS:
            raise InputError(f"a budget cannot be grouped by '{by}'; {suggestion(by, _GROUPINGS)}")
        if by == "origin":
            origins = list(dict.fromkeys(one.origin for one in mechanisms))
            members = np.array([one.origin for one in mechanisms])
            sums = np.array([variances.values[members == origin].sum(axis=0) for origin in origins])
            rest = {name: coord for name, coord in variances.coords.items() if "source" not in coord.dims}
            grouped = xr.DataArray(sums.reshape(len(origins), *variances.shape[1:]), rest, variances.dims)
            return Budget((grouped**0.5).assign_coords(source=origins))
        names = [one.name for one in mechanisms]
        labels = [one.name if names.count(one.name) == 1 else f"{one.name} ({one.id})" for one in mechanisms]
        fields = {"origin": "origin", "id": "id", "value": "value", "distribution": "distribution"}
        fields |= {"u_input": "size", "dof": "dof", "evaluation": "evaluation"}
        details = {name: ("source", [getattr(one, field) for one in mechanisms]) for name, field in fields.items()}
        return Budget((variances**0.5).assign_coords({"source": labels, **details}))

    @property
    def sources(self) -> list[str]:
        return [str(name) for name in self.contributions["source"].values]

    @property
    def total(self) -> xr.DataArray:
        return (self.contributions**2).sum("source", skipna=False) ** 0.5

    def __getitem__(self, source: str) -> xr.DataArray:
        if source not in self.sources:
            raise KeyError(f"no source '{source}' in this budget; {suggestion(str(source), self.sources)}")
        return self.contributions.isel(source=self.sources.index(source), drop=True)

    def __contains__(self, source: Any) -> bool:
        return source in self.sources

    def __iter__(self) -> Iterator[str]:
        return iter(self.sources)

    def __len__(self) -> int:
        return self.contributions.sizes["source"]

    def __repr__(self) -> str:
        """A table, largest first. For an array, the root mean square over its elements."""
        variances = (self.contributions**2).mean(self.contributions.dims[1:]).values
        total = variances.sum()
        width = max(map(len, [*self.sources, "combined"]))
        lines = [f"{'source':<{width}}  {'u' if self.contributions.ndim == 1 else 'rms u':>10}  {'share':>6}"]
        for place in np.argsort(-variances, kind="stable"):
            share = variances[place] / total if total > 0 else 0.0
            lines.append(f"{self.sources[place]:<{width}}  {variances[place] ** 0.5:>10.4g}  {share:>6.1%}")
        return "\n".join([*lines, f"{'combined':<{width}}  {total**0.5:>10.4g}"])
