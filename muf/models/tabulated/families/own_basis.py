"""A model that is linear in a basis of the user's own."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ....engine import Array, Complex, InputError, Quantity, Real, stored_as
from ....rf.waves import Waves
from ...wave_data import pick, suffixes
from .. import regression
from ..forms import Form, named_terms
from ..load_model import LoadModel, fitted_fields
from ..measurements import SMALL_TONE, Measurements
from ..operating_points import Labels

Basis = Callable[[dict[str, Complex]], Mapping[str, Any]]


def _terms(basis: Basis, a: Complex) -> dict[str, Array]:
    found = basis({f"A{suffix}": pick(a, f"A{suffix}").copy() for suffix in suffixes(*a.shape[-2:])})
    if not isinstance(found, Mapping) or not found:
        raise InputError(f"the basis gave {type(found).__name__}; expected a dict of one or more named terms")
    return {str(name): np.asarray(value) for name, value in found.items()}


@stored_as("own form")
@dataclass(frozen=True, eq=False)
class OwnBasis(Form):
    """A constant, and the named terms; each complex one also brings its conjugate.

    The function is no field, since a file holds no code.
    degrees: for each term, the power of the drive with which its measured size grows.
    """

    inputs: tuple[str, ...]
    names: tuple[str, ...]
    paired: tuple[bool, ...]
    degrees: tuple[int, ...]

    def using(self, basis: Basis) -> "OwnBasis":
        found = replace(self)
        vars(found)["basis"] = basis
        return found

    def columns(self, a: Complex, frame: Real) -> Real:
        if "basis" not in vars(self):
            raise InputError("a file does not hold the code of a basis: call model.with_basis(function) after loading")
        terms = _terms(vars(self)["basis"], a)
        if tuple(terms) != self.names:
            raise InputError(f"the basis gives the terms {list(terms)}, but the model has {list(self.names)}")
        pairs = zip(terms.values(), self.paired, strict=True)
        parts = [part for term, paired in pairs for part in (term.real, term.imag)[: 1 + paired]]
        return np.stack(np.broadcast_arrays(np.ones(a.shape[:-2]), *parts), axis=-1)

    def powers(self) -> tuple[Array, Array]:
        degrees = np.repeat(self.degrees, 1 + np.array(self.paired))
        return np.r_[-1, degrees - 1], np.r_[0, degrees]

    def groups(self, model: LoadModel) -> Iterator[Quantity]:
        matrix, patterns, currents = np.eye(len(self.powers()[0]), dtype=complex), ["K{}"], ["KI{}"]
        for name, paired in zip(self.names, self.paired, strict=True):
            name, at = name.replace("{", "{{").replace("}", "}}"), len(patterns)
            patterns += [f"K{{}}_{name}", f"K{{}}_conj_{name}"][: 1 + paired]
            currents += [f"KI{{}}_{name}", ""][: 1 + paired]
            if paired:
                matrix[at : at + 2, at : at + 2] = [[0.5, -0.5j], [0.5, 0.5j]]
        yield from named_terms(model, model.coefficients, matrix, patterns, currents)


@stored_as("basis model")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BasisModel(LoadModel):
    """`model["K21"]` is the constant of B21, and `["K21_x"]` and `["K21_conj_x"]` belong to the term "x"."""

    form: OwnBasis

    def with_basis(self, basis: Basis) -> Self:
        """A reloaded model, with the function that it was fitted with."""
        return replace(self, form=self.form.using(basis))


def _degree(data: Measurements, term: Array) -> int:
    sizes = np.log(np.abs(term).max(axis=1) + 1e-300), np.log(data.points.drive)
    y, x = (np.concatenate([one[sweep] - one[sweep].mean() for sweep in data.points.sweeps]) for one in sizes)
    return int(np.clip(np.rint(x @ y / (x @ x)), 0, 15)) if x @ x > 0 else 1


def fit_basis(
    waves: Waves,
    basis: Basis,
    *,
    inputs: Sequence[str] = ("A21",),
    group_by: Labels = None,
    bias_by: Labels = None,
    name: str = "basis",
) -> BasisModel:
    """Fit every output, at each drive, to a constant and the terms of a basis.

    basis: from a dict of phase-normalised waves ("A11", "A21", ...), all arrays of one shape, to a dict of named
        terms. It works element by element. A complex term also brings its conjugate.
    inputs: the waves besides A11 that it uses, which set the fitted region.
    """
    data = Measurements.of(waves, group_by, bias_by, 3)
    names, terms = data.inputs(inputs), _terms(basis, data.a)
    data.check_moves(names, "the basis", SMALL_TONE)
    for key, term in terms.items():
        if term.shape != data.a.shape[:2] or not np.isfinite(term).all():
            raise InputError(f"the basis term '{key}' is not a finite number for each state; the constant is built in")
        if not np.allclose(_terms(basis, data.a[-1:, -1:])[key], term[-1:, -1:], rtol=1e-9, atol=0):
            raise InputError(f"the basis term '{key}' mixes states; each must come from its own state's waves alone")
    paired = tuple(bool(np.iscomplexobj(term) and term.imag.any()) for term in terms.values())
    form = OwnBasis(names, tuple(terms), paired, tuple(_degree(data, term) for term in terms.values())).using(basis)
    remedy = f"its terms cannot be told apart. Measure more sizes and phases of {' and '.join(names)}, or drop a term"
    data.check_determined(form, "the basis", remedy)
    return BasisModel(**fitted_fields(name, "Model on a basis", regression.fit_nominal(data, form)))
