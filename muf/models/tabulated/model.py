"""What all models with a table of operating points share: fundamentals, biases, prediction and validation."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from ...engine import Array, Complex, Index, InputError, Quantity, Real, Result, suggestion
from ...rf import grids
from ...rf.reference import Reference
from ...rf.waves import Waves
from .. import protocol
from ..protocol import Diagnostic
from ..validation import Validation
from .drive_table import tabulate
from .evaluation import Evaluator
from .operating_points import groups_of
from .regression import NominalFit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Tabulated(Result):
    """The base of `XParameters` and `LoadModel`, whose docstrings describe these fields.

    A subclass gives `_evaluator`, `_diagnostics` and its named quantities.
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

    @classmethod
    def from_fit(cls, nominal: NominalFit, name: str, **fields: Any) -> Self:
        """The model of a nominal fit, with its uncertainty. `fields` are those that the subclass adds."""
        table = tabulate(name, nominal)
        waves = nominal.data.waves
        return cls(
            coefficients=table.coefficients,
            drive=table.drive,
            v_dc=table.v_dc,
            harmonics=len(waves.harmonics),
            ports=len(waves.ports),
            name=name,
            held_out_nmse_db=table.validation.nmse_db if table.validation else {},
            reference=waves.reference,
            biases=nominal.data.points.biases,
            validation=table.validation,
            unexplained=xr.DataArray(table.scatter, dims=("point", "output")),
            **fields,
        )

    @property
    def fundamentals(self) -> Real:
        """The frequencies at which it can be driven, in Hz and rising."""
        return np.unique(self.drive.coords["freq_hz"].values)

    @property
    def supplies(self) -> tuple[int, ...]:
        """The ports that have DC readings."""
        return tuple(self.v_dc.coords["supply"].values.tolist()) if self.v_dc.sizes["supply"] else ()

    def bias_at(self, point: int) -> dict[str, Any]:
        """The labels that mark this point's bias, as plain Python values."""
        return {name: self.drive.coords[name].values[point : point + 1].tolist()[0] for name in self.biases}

    def _split_by_bias(self, points: Index) -> list[Index]:
        labels = {name: self.drive.coords[name].values[points] for name in self.biases}
        return [points[group] for group in groups_of(labels)] if labels else [points]

    def sweep(self, freq_hz: float) -> Index:
        """The operating points of one fundamental, which must all have one bias.

        Parameters
        ----------
        freq_hz : float
            One of `fundamentals`, in Hz.

        Returns
        -------
        ndarray of int
            Their positions along `point`, in order of drive.
        """
        sweeps = self._split_by_bias(np.flatnonzero(self.drive.coords["freq_hz"].values == freq_hz))
        if len(sweeps) > 1:
            biases = [self.bias_at(sweep[0]) for sweep in sweeps]
            choices = [", ".join(f"{label} = {value!r}" for label, value in bias.items()) for bias in biases]
            raise InputError(
                f"model '{self.name}' has several biases ({'; '.join(choices)}): choose one, with "
                f"model.at({choices[0]}) in Python or at = {{ {choices[0]} }} in the study's model table"
            )
        return sweeps[0]

    def at(self, **labels: float | str) -> Self:
        """The model at one bias or fundamental, as in `model.at(vgs=-1.2)`. It does not interpolate between them.

        Parameters
        ----------
        **labels : float or str
            A measured value of any of the labels in `biases`, or of `freq_hz` in Hz.

        Returns
        -------
        model
            A model of the same class, with only the operating points that match.
        """
        kept = np.ones(len(self.drive), bool)
        for name, value in labels.items():
            if name not in (*self.biases, "freq_hz"):
                raise InputError(
                    f"model '{self.name}' has no bias label '{name}'; {suggestion(name, [*self.biases, 'freq_hz'])}"
                )
            values = self.drive.coords[name].values
            numeric = values.dtype.kind in "fiu" and isinstance(value, int | float | np.number)
            matching = np.isclose(values, value, rtol=1e-9, atol=0) if numeric else values.astype(str) == str(value)
            if not (kept & matching).any():
                known = ", ".join(map(str, dict.fromkeys(values[kept].tolist())))
                raise InputError(f"model '{self.name}' was not measured at {name} = {value}; it has {known}")
            kept &= matching
        tables = {name: table for name, table in vars(self).items() if "point" in getattr(table, "dims", ())}
        return replace(self, **{name: table.isel(point=np.flatnonzero(kept)) for name, table in tables.items()})

    def by_bias(self, waves: Waves) -> list[tuple[Self, Array]]:
        """The model at each bias, with a mask of the states at that bias: by label, or else by the nearest voltages."""
        sweeps = self._split_by_bias(np.arange(len(self.drive)))
        if len(sweeps) == 1:
            return [(self, np.ones(len(waves.freq_hz), bool))]
        biases = [self.bias_at(sweep[0]) for sweep in sweeps]
        if set(self.biases) <= set(waves.labels):
            masks = [
                np.all([waves.a.coords[label].values == value for label, value in bias.items()], axis=0)
                for bias in biases
            ]
        elif waves.v_dc is not None and self.supplies and waves.v_dc.shape[1] == len(self.supplies):
            volts = np.array([self.v_dc.nominal.values[sweep].mean(axis=0) for sweep in sweeps])
            distance = np.abs(waves.v_dc.nominal.values - volts[:, None]).max(axis=-1)
            masks = list((distance == distance.min(axis=0)) & (distance < max(0.05, 0.05 * np.abs(volts).max())))
        else:
            masks = [np.zeros(len(waves.freq_hz), bool)]
        if not np.any(masks, axis=0).all():
            raise InputError(
                f"{waves.source} has states at none of the biases of model '{self.name}', which are marked by "
                f"{', '.join(self.biases)}; choose one with model.at(...)"
            )
        return [(self.at(**bias), mask) for bias, mask in zip(biases, masks, strict=True) if mask.any()]

    def scatter(self, freq_hz: float, a: Complex) -> Real:
        """The standard deviation (state, output) of a new reading about the model, besides its declared noise."""
        if self.unexplained is None:
            return np.zeros((len(a), self.coefficients.shape[-1]))
        return self._interpolated(self.unexplained, self.sweep(freq_hz), np.abs(a[:, 0, 0]))

    def _interpolated(self, table: xr.DataArray, sweep: Index, drive: Real) -> Real:
        """(case, column): an exact table (point, column), interpolated linearly along one sweep to these drives."""
        axis = self.drive.nominal.values[sweep]
        return np.column_stack([np.interp(drive, axis, column) for column in table.values[sweep].T])

    def _evaluator(self, sweep: Index, coefficients: Quantity, drive: Quantity) -> Evaluator:
        """What evaluates the table of this sweep, whose coefficients and drives are given."""
        raise NotImplementedError

    def _diagnostics(self, sweep: Index, evaluator: Evaluator, a: Complex, b: Complex) -> list[Diagnostic]:
        """The reasons not to trust this sweep's table with these nominal waves (case, harmonic, port)."""
        raise NotImplementedError

    def _nominal_table(self, sweep: Index) -> list[Real]:
        """The nominal coefficients, drives and voltages of this sweep."""
        return [table.nominal.values[sweep] for table in (self.coefficients, self.drive, self.v_dc)]

    def device(self, freq_hz: float) -> protocol.Device:
        """The model at one fundamental, in the form that a circuit solves. It must have one bias there.

        Parameters
        ----------
        freq_hz : float
            One of `fundamentals`, in Hz.

        Returns
        -------
        Device
            The uncertain table, and the function that evaluates it.
        """
        sweep = self.sweep(freq_hz)
        coefficients, drive, v_dc = (table.isel(point=sweep) for table in (self.coefficients, self.drive, self.v_dc))
        evaluator = self._evaluator(sweep, coefficients, drive)
        diagnostics = partial(self._diagnostics, sweep, evaluator)
        parameters = (coefficients, drive, v_dc)
        return protocol.Device(parameters, evaluator, diagnostics, self.harmonics, self.ports, self.supplies)

    def predict(self, incident: Waves) -> Waves:
        """The scattered waves and DC readings that the model gives for some incident waves.

        Parameters
        ----------
        incident : Waves
            States of one fundamental, in sqrt(W). Only their incident waves `a` are used.

        Returns
        -------
        Waves
            The same states with the predicted `b`, `v_dc` and `i_dc`, as `muf.predict` gives them.
        """
        return protocol.predict(self, incident)

    def describe(self, point: int) -> str:
        """In words, the fundamental and bias that tell this point's sweep from the model's others."""
        marks = [f"{name} = {value}" for name, value in self.bias_at(point).items()]
        if len(self.fundamentals) > 1:
            marks.insert(0, grids.hertz(self.drive.coords["freq_hz"].values[point]))
        return ", ".join(marks)
