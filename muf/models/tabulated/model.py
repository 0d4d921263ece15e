"""What all models with a table of operating points share: fundamentals, biases, prediction and validation."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from ...engine import Array, Complex, Index, InputError, Quantity, Real, Result, suggestion
from ...rf import grids
from ...rf.reference import Reference
from ...rf.waves import Waves
from .. import protocol
from ..validation import Validation
from .drive_table import Table
from .operating_points import OperatingPoints, groups_of


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tabulated(Result):
    """`coefficients` is (point, term, output), `drive` (point) and `v_dc` (point, supply).

    biases: the labels along `point` that mark a bias.
    validation: how well it predicts states that were left out of the fit.
    unexplained: (point, output), the scatter of one state about the model that no declared noise explains.
    """

    coefficients: Quantity
    drive: Quantity
    v_dc: Quantity
    harmonics: int
    ports: int
    name: str
    held_out_nmse_db: dict[str, float] = field(default_factory=dict)
    reference: Reference = field(default_factory=Reference)
    biases: tuple[str, ...] = ()
    validation: Validation | None = None
    unexplained: xr.DataArray | None = None

    @property
    def fundamentals(self) -> Real:
        return np.unique(self.drive.coords["freq_hz"].values)

    @property
    def supplies(self) -> tuple[int, ...]:
        """The ports that have DC readings."""
        return tuple(self.v_dc.coords["supply"].values.tolist()) if self.v_dc.sizes["supply"] else ()

    def bias_at(self, point: int) -> dict[str, Any]:
        return {name: self.drive.coords[name].values[point : point + 1].tolist()[0] for name in self.biases}

    def _bias_points(self, points: Index) -> list[Index]:
        keys = {name: self.drive.coords[name].values[points] for name in self.biases}
        return [points[one] for one in groups_of(keys)] if keys else [points]

    def sweep(self, freq_hz: float) -> Index:
        """The points of this fundamental, which must all have one bias."""
        sweeps = self._bias_points(np.flatnonzero(self.drive.coords["freq_hz"].values == freq_hz))
        if len(sweeps) > 1:
            choices = [", ".join(f"{key} = {value!r}" for key, value in self.bias_at(one[0]).items()) for one in sweeps]
            raise InputError(
                f"model '{self.name}' has several biases ({'; '.join(choices)}): choose one, with "
                f"model.at({choices[0]}) in Python or at = {{ {choices[0]} }} in the study's model table"
            )
        return sweeps[0]

    def at(self, **labels: Any) -> Self:
        """The model at one bias or fundamental, as in `model.at(vgs=-1.2)`. It does not interpolate between them."""
        chosen = np.ones(len(self.drive), bool)
        for name, value in labels.items():
            if name not in (*self.biases, "freq_hz"):
                raise InputError(
                    f"model '{self.name}' has no bias label '{name}'; {suggestion(name, [*self.biases, 'freq_hz'])}"
                )
            values = self.drive.coords[name].values
            numeric = values.dtype.kind in "fiu" and isinstance(value, int | float | np.number)
            matching = np.isclose(values, value, rtol=1e-9, atol=0) if numeric else values.astype(str) == str(value)
            if not (chosen & matching).any():
                known = ", ".join(map(str, dict.fromkeys(values[chosen].tolist())))
                raise InputError(f"model '{self.name}' was not measured at {name} = {value}; it has {known}")
            chosen &= matching
        along = {name: one for name, one in vars(self).items() if "point" in getattr(one, "dims", ())}
        return replace(self, **{name: one.isel(point=np.flatnonzero(chosen)) for name, one in along.items()})

    def by_bias(self, waves: Waves) -> list[tuple[Self, Array]]:
        """The model at each bias, with the states that belong to it: by label, or else by the nearest voltages."""
        sweeps = self._bias_points(np.arange(len(self.drive)))
        if len(sweeps) == 1:
            return [(self, np.ones(len(waves.freq_hz), bool))]
        marks = [self.bias_at(one[0]) for one in sweeps]
        if set(self.biases) <= set(waves.labels):
            masks = [np.all([waves.a.coords[key].values == value for key, value in one.items()], 0) for one in marks]
        elif waves.v_dc is not None and self.supplies and waves.v_dc.shape[1] == len(self.supplies):
            volts = np.array([self.v_dc.nominal.values[one].mean(axis=0) for one in sweeps])
            distance = np.abs(waves.v_dc.nominal.values - volts[:, None]).max(axis=-1)
            masks = list((distance == distance.min(axis=0)) & (distance < max(0.05, 0.05 * np.abs(volts).max())))
        else:
            masks = [np.zeros(len(waves.freq_hz), bool)]
        if not np.any(masks, axis=0).all():
            raise InputError(
                f"{waves.source} has states at none of the biases of model '{self.name}', which are marked by "
                f"{', '.join(self.biases)}; choose one with model.at(...)"
            )
        return [(self.at(**one), mask) for one, mask in zip(marks, masks, strict=True) if mask.any()]

    def scatter(self, freq_hz: float, a: Complex) -> Real:
        """The standard deviation (state, output) of a new reading about the model, besides its declared noise."""
        if self.unexplained is None:
            return np.zeros((len(a), self.coefficients.shape[-1]))
        sweep, drive = self.sweep(freq_hz), np.abs(a[:, 0, 0])
        axis = self.drive.nominal.values[sweep]
        return np.column_stack([np.interp(drive, axis, column) for column in self.unexplained.values[sweep].T])

    def device(self, freq_hz: float) -> protocol.Device:
        raise NotImplementedError

    def predict(self, incident: Waves) -> Waves:
        """The scattered waves and DC readings that the model gives for these states' incident waves."""
        return protocol.predict(self, incident)

    def describe(self, point: int) -> str:
        """What tells this point's sweep from the model's others."""
        marks = [f"{name} = {value}" for name, value in self.bias_at(point).items()]
        several = len(self.fundamentals) > 1
        return ", ".join([grids.hertz(self.drive.coords["freq_hz"].values[point])] * several + marks)


def common_fields(table: Table, waves: Waves, points: OperatingPoints) -> dict[str, Any]:
    """The fields of `Tabulated` that a fit gives."""
    return {
        "coefficients": table.coefficients,
        "drive": table.drive,
        "v_dc": table.v_dc,
        "harmonics": len(waves.harmonics),
        "ports": len(waves.ports),
        "held_out_nmse_db": table.validation.nmse_db if table.validation else {},
        "reference": waves.reference,
        "biases": points.biases,
        "validation": table.validation,
        "unexplained": xr.DataArray(table.scatter, dims=("point", "output")),
    }
