"""The uncertain quantity."""

import math
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.lib.mixins import NDArrayOperatorsMixin

from .arrays import Array, Index, as_pairs, inexact
from .errors import InputError, suggestion, warn
from .first_order import terms
from .first_order.terms import Terms
from .mechanism import Mechanism
from .monte_carlo import sampling, statistics
from .monte_carlo.disk_samples import Stored
from .monte_carlo.sampling import Ensemble, Node
from .presentation.budget import Budget
from .settings import check_coverage, current

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

    from .presentation.regions import Region

METHODS = ("linear", "monte-carlo")
_ALIASES = {"first-order": "linear", "mc": "monte-carlo"}


def method_named(method: str) -> str:
    method = _ALIASES.get(method, method)
    if method not in METHODS:
        raise InputError(f"unknown method '{method}'; {suggestion(str(method), METHODS)}")
    return method


class Quantity(NDArrayOperatorsMixin):
    """A labelled nominal value, its first-order dependence on each mechanism, and Monte Carlo samples.

    Make one with `muf.normal` and its kin; `Quantity(value)` is exact. It never changes. Arithmetic, NumPy functions
    and xarray's selection give new quantities. Each statistic is a DataArray; for a complex quantity it has a last
    dimension `part`, with "re" and "im". `method` is "linear" (first order) or "monte-carlo".
    """

    __slots__ = ("_ensemble", "_node", "_nominal", "_terms")

    def __init__(
        self, nominal: Any, _terms: Terms | None = None, _node: Node | None = None, _ensemble: Ensemble | None = None
    ) -> None:
        labelled = nominal if isinstance(nominal, xr.DataArray) else xr.DataArray(inexact(nominal))
        values = inexact(labelled.values).copy()
        values.flags.writeable = False
        self._nominal = labelled.copy(deep=False, data=values)
        self._terms, self._node, self._ensemble = _terms or {}, _node, _ensemble

    @property
    def nominal(self) -> xr.DataArray:
        return self._nominal.copy(deep=False)

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return self._nominal.dims

    @property
    def shape(self) -> tuple[int, ...]:
        return self._nominal.shape

    @property
    def ndim(self) -> int:
        return self._nominal.ndim

    @property
    def size(self) -> int:
        return self._nominal.size

    @property
    def sizes(self) -> Mapping[Hashable, int]:
        return self._nominal.sizes

    @property
    def coords(self) -> Mapping[Any, xr.DataArray]:
        return self.nominal.coords

    @property
    def is_complex(self) -> bool:
        return self._nominal.dtype.kind == "c"

    @property
    def mechanisms(self) -> tuple[Mechanism, ...]:
        return tuple(term.mechanism for term in self._terms.values())

    @property
    def sample_count(self) -> int:
        return self._ensemble.count if self._ensemble else 0

    @property
    def samples(self) -> xr.DataArray:
        """The Monte Carlo samples along a first dimension `sample`. They are computed on first use, and kept."""
        self._check_free("sample")
        return xr.DataArray(self._samples(), dims=("sample", *self.dims), coords=self._nominal.coords)

    def _samples(self) -> Array:
        return self._stored()[:]

    def _stored(self) -> Stored:
        """The samples where they are, which may be on disk."""
        if self._ensemble is None:
            return np.broadcast_to(self._nominal.values, (max(current().samples, 2), *self.shape))
        if self._node is None:
            raise InputError("this quantity has no Monte Carlo samples: one of its inputs was made with samples=0")
        sampling.evaluate([self._node], self._ensemble)
        assert self._node.stored is not None
        return self._node.stored

    # Statistics

    def _check_free(self, *names: str) -> None:
        for name in names:
            if name in self.dims:
                raise InputError(f"this statistic adds a dimension '{name}', which the quantity has: rename that first")

    def _by_part(self, pairs: Array, lead: tuple[str, ...] = ()) -> xr.DataArray:
        self._check_free(*lead, *["part"] * self.is_complex)
        if not self.is_complex:
            return xr.DataArray(pairs[..., 0], dims=(*lead, *self.dims), coords=self._nominal.coords)
        found = xr.DataArray(pairs, dims=(*lead, *self.dims, "part"), coords=self._nominal.coords)
        return found.assign_coords(part=["re", "im"])

    def _variances(self) -> Array:
        """(mechanism, *shape, part)"""
        each = [term.variance() for term in self._terms.values()]
        return as_pairs(np.array(each, self._nominal.dtype).reshape(len(each), *self.shape))

    def _drawn_dof(self, variances: Array) -> Array:
        """The degrees of freedom that the draws left out, for which a Monte Carlo interval is widened."""
        student = self._ensemble is not None and self._ensemble.student
        dofs = [np.inf if student and one.distribution == "normal" else one.dof for one in self.mechanisms]
        return statistics.effective_dof(variances, dofs)

    def _summarised(self, parts: Sequence[str], coverage: float | None, shortest: bool = False) -> statistics.Summary:
        samples, median = self._stored(), any(np.isfinite(one.dof) for one in self.mechanisms)
        return statistics.summarise(samples, len(samples), self._nominal.values, parts, coverage, shortest, median)

    def _summary(self, coverage: float | None = None, shortest: bool = False) -> statistics.Summary:
        found = self._summarised(("re", "im") if self.is_complex else ("value",), coverage, shortest)
        return found if coverage is None else found.widened(coverage, self._drawn_dof(self._variances()))

    def _reported(self, summary: statistics.Summary) -> statistics.Summary:
        if summary.failed.any():
            warn(f"up to {summary.failed.max()} of {self.sample_count} samples are not finite, and are left out")
        return summary

    def u(self, method: str = "linear") -> xr.DataArray:
        """The standard uncertainty."""
        if method_named(method) == "linear":
            return self._by_part(np.sqrt(as_pairs(terms.variance(self._terms, self._nominal.values))))
        return self._by_part(self._reported(self._summary()).u)

    def mc_mean(self) -> xr.DataArray:
        """The mean of the Monte Carlo samples."""
        return self._by_part(self._reported(self._summary()).mean)

    def failures(self) -> xr.DataArray:
        """How many Monte Carlo samples of each element are not finite, as when a solver did not converge."""
        samples, nominal = self._stored(), self._nominal.values.reshape(-1, 1)
        counts = np.zeros(len(nominal), np.int64)

        def count(chosen: Index, rows: Array) -> None:
            counts[chosen] = (~np.isfinite(rows) & (rows != nominal[chosen])).sum(axis=1)

        statistics.by_blocks(samples, len(samples), count)
        return self._nominal.copy(data=counts.reshape(self.shape))

    def dof(self) -> xr.DataArray:
        """Effective degrees of freedom, by the Welch-Satterthwaite formula (JCGM 100, G.4)."""
        return self._by_part(statistics.effective_dof(self._variances(), [one.dof for one in self.mechanisms]))

    def interval(
        self, coverage: float | None = None, method: str = "linear", shortest: bool = False
    ) -> tuple[xr.DataArray, xr.DataArray]:
        """The ends of a coverage interval that allows for degrees of freedom: equal-tailed, or else the shortest."""
        coverage = check_coverage(current().coverage if coverage is None else coverage)
        if method_named(method) == "monte-carlo":
            summary = self._reported(self._summary(coverage, shortest))
            if self.sample_count and (self.sample_count + 1) * (1 - coverage) < 2 - 1e-9:
                warn(f"{self.sample_count} samples cannot reach the ends of a {100 * coverage:g}% interval")
            return self._by_part(summary.low), self._by_part(summary.high)
        variances = self._variances()
        dof = statistics.effective_dof(variances, [one.dof for one in self.mechanisms])
        half = statistics.coverage_factor(coverage, dof) * np.sqrt(variances.sum(axis=0))
        centre = as_pairs(self._nominal.values)
        with np.errstate(invalid="ignore"):
            return self._by_part(centre - half), self._by_part(centre + half)

    def region(self, coverage: float | None = None, method: str = "linear") -> "Region":
        """The coverage ellipse of each complex element (JCGM 102)."""
        from .presentation import regions

        return regions.of(self, check_coverage(current().coverage if coverage is None else coverage), method)

    def statement(self, coverage: float | None = None, method: str = "linear", unit: str = "") -> str:
        """A scalar and its expanded uncertainty, rounded together, with k, degrees of freedom and method."""
        from .presentation import statements

        return statements.of(self, check_coverage(current().coverage if coverage is None else coverage), method, unit)

    def accuracy(self, coverage: float | None = None) -> xr.Dataset:
        """The sampling errors of the Monte Carlo figures, and JCGM 101's check of first order against them."""
        from .monte_carlo import accuracy

        return accuracy.of(self, check_coverage(current().coverage if coverage is None else coverage))

    def budget(self, by: str = "mechanism") -> Budget:
        """First-order contributions to the standard uncertainty, by "mechanism" or by "origin"."""
        return Budget._of(self.mechanisms, self._by_part(self._variances(), ("source",)), by)

    def to_xarray(self, coverage: float | None = None) -> xr.Dataset:
        """The statistics of the result files, and `dof`, as variables. They hold no correlation."""
        from .presentation import display

        return display.dataset(self, coverage)

    def table(self, coverage: float | None = None) -> "pd.DataFrame":
        """The same as `to_xarray`, with one row for each element and part."""
        from .presentation import display

        return display.frame(self.to_xarray(coverage))

    def plot(
        self, ax: "Axes | None" = None, *, part: str | None = None, x: Any = None, method: str = "linear", **style: Any
    ) -> "Axes":
        """Draw the value and its coverage interval against the coordinate `x`. `style` goes to `ax.plot`.

        part: of a complex quantity, "db" (the default), "deg", "re" or "im".
        """
        from .presentation import plotting

        return plotting.quantity(self, ax, part, x, method, style)

    def _repr_html_(self) -> str:
        from .presentation import display

        return display.quantity_html(self)

    # Selection, as in xarray

    def _rearranged(self, change: Callable[[xr.DataArray], xr.DataArray]) -> "Quantity":
        """Apply an xarray operation that only moves, picks or relabels elements."""
        numbers = np.arange(self._nominal.size).reshape(self.shape)
        moved = change(self._nominal.copy(deep=False, data=numbers))
        positions = moved.values
        nominal = moved.copy(deep=False, data=np.asarray(self._nominal.values.ravel()[positions]))
        if self._ensemble is None or np.array_equal(positions, numbers):
            return Quantity(nominal, self._terms, self._node, self._ensemble)
        node = None
        if self._node:
            from .propagation import sample_nodes

            (node,) = sample_nodes(sampling.Take(positions), [self], [nominal.values], self._ensemble)
        return Quantity(nominal, terms.take(self._terms, self.shape, positions), node, self._ensemble)

    def isel(self, indexers: Mapping[Any, Any] | None = None, **named: Any) -> "Quantity":
        return self._rearranged(lambda array: array.isel(indexers, **named))

    def sel(self, indexers: Mapping[Any, Any] | None = None, **named: Any) -> "Quantity":
        return self._rearranged(lambda array: array.sel(indexers, **named))

    def __getitem__(self, key: Any) -> "Quantity":
        if isinstance(key, str):
            raise TypeError(f"a quantity is indexed by position; for the coordinate, use .coords['{key}']")
        return self._rearranged(lambda array: array[key])

    def transpose(self, *dims: Any) -> "Quantity":
        return self._rearranged(lambda array: array.transpose(*dims))

    @property
    def T(self) -> "Quantity":
        return self.transpose()

    def squeeze(self, dim: Any = None, drop: bool = False) -> "Quantity":
        return self._rearranged(lambda array: array.squeeze(dim, drop=drop))

    def expand_dims(self, dim: Any = None, **named: Any) -> "Quantity":
        return self._rearranged(lambda array: array.expand_dims(dim, **named))

    def rename(self, names: Mapping[Any, Any] | None = None, **named: Any) -> "Quantity":
        return self._rearranged(lambda array: array.rename(names, **named))

    def assign_coords(self, coords: Mapping[Any, Any] | None = None, **named: Any) -> "Quantity":
        return self._rearranged(lambda array: array.assign_coords(coords, **named))

    def drop_vars(self, names: str | Iterable[Hashable]) -> "Quantity":
        return self._rearranged(lambda array: array.drop_vars(names, errors="ignore"))

    def __len__(self) -> int:
        return len(self._nominal)

    def __iter__(self) -> Iterator["Quantity"]:
        return (self[position] for position in range(len(self)))

    # Arithmetic

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        from .arithmetic import call_ufunc

        return call_ufunc(ufunc, method, inputs, keywords)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        from .arithmetic import call_function

        return call_function(function, arguments, keywords)

    def __array__(self, *arguments: Any, **keywords: Any) -> Array:
        raise TypeError(
            "a plain array would lose this quantity's uncertainty. Use .nominal for its value, muf.stack to join "
            "several and muf.propagate for a function of it"
        )

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            # `DataArray * quantity` asks for this and never defers: it would hide the quantity inside a DataArray.
            if name == "variable":
                raise TypeError("in arithmetic with a DataArray, write the quantity first or wrap that in muf.Quantity")
            return object.__getattribute__(self, name)

    def __bool__(self) -> bool:
        raise TypeError("an uncertain quantity is neither true nor false; test its .nominal")

    def __eq__(self, other: object) -> bool:
        return self is other

    def __ne__(self, other: object) -> bool:
        return self is not other

    __hash__ = object.__hash__

    @property
    def real(self) -> "Quantity":
        return np.real(self)  # type: ignore[return-value]

    @property
    def imag(self) -> "Quantity":
        return np.imag(self)  # type: ignore[return-value]

    def conj(self) -> "Quantity":
        return self.__array_ufunc__(np.conjugate, "__call__", self)

    def sum(self, dim: Hashable | Sequence[Hashable] | None = None) -> "Quantity":
        from .arithmetic import total

        return total(self, dim)

    def mean(self, dim: Hashable | Sequence[Hashable] | None = None) -> "Quantity":
        summed = self.sum(dim)
        return summed / math.prod(size for name, size in self.sizes.items() if name not in summed.dims)

    def _check_dim(self, dim: Hashable) -> None:
        if dim not in self.dims:
            raise InputError(f"no dimension '{dim}'; {suggestion(str(dim), map(str, self.dims))}")

    def _picked(self, dim: Hashable, positions: Any) -> "Quantity":
        """These positions along `dim`, without the coordinates along it."""
        along = [name for name, coordinate in self._nominal.coords.items() if dim in coordinate.dims]
        return self._rearranged(lambda array: array.drop_vars(along).isel({dim: positions}))

    def diff(self, dim: Hashable, n: int = 1) -> "Quantity":
        """Each point less the one before it, `n` times over. It keeps the coordinates of the later points."""
        self._check_dim(dim)
        if n < 0:
            raise InputError(f"the order of a difference is {n}; expected 0 or more")
        return (self.isel({dim: slice(1, None)}) - self._picked(dim, slice(-1))).diff(dim, n - 1) if n else self

    def interp(self, coords: Mapping[Any, Any] | None = None, **named: Any) -> "Quantity":
        """Linear interpolation onto new coordinates, one dimension after another. It never extrapolates."""
        found = self
        for dim, wanted in {**(coords or {}), **named}.items():
            self._check_dim(dim)
            grid = inexact(self._nominal[dim].values) if dim in self._nominal.coords else np.zeros(0)
            order, new = np.argsort(grid), inexact(wanted)
            grid = grid[order]
            if len(grid) < 2 or not (np.diff(grid) > 0).all():
                raise InputError(f"interpolation along '{dim}' needs a coordinate of two or more different values")
            if new.ndim > 1 or not ((new >= grid[0]) & (new <= grid[-1])).all():
                raise InputError(f"cannot interpolate '{dim}' at {new}; expected values from {grid[0]} to {grid[-1]}")
            upper = np.clip(np.searchsorted(grid, new), 1, len(grid) - 1)
            share = xr.DataArray((new - grid[upper - 1]) / (grid[upper] - grid[upper - 1]), dims=[dim] * new.ndim)
            below, above = found._picked(dim, order[upper - 1]), found._picked(dim, order[upper])
            found = (below * (1 - share) + above * share).assign_coords({dim: new})
        return found

    def __format__(self, spec: str) -> str:
        """A scalar as `13.0040(30)`, or in any format of the `uncertainties` package."""
        if self.ndim:
            return repr(self)
        from uncertainties import ufloat

        pairs = zip(as_pairs(self._nominal.values), self.u().values.ravel(), strict=True)
        plain = spec if re.fullmatch(r"[^uSLP%]*[efgEFG]", spec) else ".10g"
        parts = [format(value, plain) if u == 0 else format(ufloat(value, u), spec or ".2uS") for value, u in pairs]
        return parts[0] if len(parts) == 1 else f"{parts[0]} + {parts[1]}j".replace("+ -", "- ")

    def __repr__(self) -> str:
        what = ", ".join(f"{dim}: {size}" for dim, size in self.sizes.items()) if self.ndim else format(self)
        return f"<Quantity {what}; {len(self._terms)} mechanisms, {self.sample_count} samples>"


def as_quantity(value: Any) -> Quantity:
    return value if isinstance(value, Quantity) else Quantity(value)


def compute(quantities: Iterable[Quantity]) -> None:
    """Compute the samples of several quantities in one pass, so that the stages they share run once."""
    groups: dict[Ensemble, list[Node]] = {}
    for quantity in quantities:
        if quantity._node and quantity._ensemble:
            groups.setdefault(quantity._ensemble, []).append(quantity._node)
    for ensemble, nodes in groups.items():
        sampling.evaluate(nodes, ensemble)
