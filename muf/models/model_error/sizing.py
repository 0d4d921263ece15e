"""The size of a model's own error, from what its fit leaves over.

Arrays are (node, member, ...): the states at or near each of some drives. A `weights` of zero marks padding.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ...engine import Array, Complex, Index, Real, digest, matrix_root
from .function import ErrorSizes, patch_shares

_INDEPENDENT_SHARE = 0.25  # of each output's misfit, since their correlation changes with the load and the drive
_OVERALL_SHARE = 0.05  # of the mean over all loads in each patch's variance, since a misfit's zeros are not known well
_RISE_SPAN_DB, _STEEPEST_RISE = 1.5, 0.45
_IDENTITY_BITS = 16


def by_channel(squares: Real, wave_count: int) -> Real:
    """(..., channel) from (..., output): the mean of each wave's real and imaginary part, and each current."""
    pairs = squares[..., : 2 * wave_count].reshape(*squares.shape[:-1], wave_count, 2)
    return np.concatenate([pairs.mean(axis=-1), squares[..., 2 * wave_count :]], axis=-1)


def by_output(values: Real, wave_count: int) -> Real:
    """(..., output) from (..., channel): a wave's value stands for both of its parts."""
    return np.concatenate([values[..., :wave_count].repeat(2, axis=-1), values[..., wave_count:]], axis=-1)


def identity_of(description: str, *values: Array) -> str:
    """A digest of a fit, from values that are rounded so coarsely that every machine finds the same."""
    rounded = []
    for array in values:
        unit = 2.0 ** (np.ceil(np.log2(np.abs(array).max(initial=1e-300))) - _IDENTITY_BITS)
        rounded += [np.rint(np.real(array) / unit).astype(np.int64), np.rint(np.imag(array) / unit).astype(np.int64)]
    return digest(description, *rounded)


def positions_of(settings: Sequence[Mapping[str, Any]]) -> Real:
    """One number for each fundamental and bias, which moves by about 1 between neighbours."""
    ranks = [np.unique([setting[key] for setting in settings], return_inverse=True)[1] for key in settings[0]]
    return (1 + 0.37 * np.arange(len(ranks))) @ np.array(ranks)


@dataclass(frozen=True, eq=False)
class States:
    """The measured states of one fundamental and bias.

    a: (node, member, harmonic, port), the phase-normalised incident waves.
    weights: (node, member).
    drive: (node), |A11|.
    inputs: as in `ErrorSizes`.
    largest_wave: (node), the largest wave at the fundamental, over |A11|.
    least_radius: as a share of that wave. For a model that is used beyond its measured loads, how far that is.
    """

    a: Complex
    weights: Real
    drive: Real
    inputs: tuple[int, ...]
    largest_wave: Real
    least_radius: float = 0.0

    def of_nodes(self, nodes: Index) -> "States":
        return replace(self, **{name: getattr(self, name)[nodes] for name in ("a", "weights", "drive", "largest_wave")})

    @property
    def wave_count(self) -> int:
        return self.a.shape[-2] * self.a.shape[-1]

    def mean(self, values: Array) -> Array:
        """(node, column): the mean of (node, member, column) over each node's states."""
        return np.einsum("nm,nmc->nc", self.weights / self.weights.sum(axis=1, keepdims=True), values)

    @cached_property
    def _ratios(self) -> Complex:
        return self.a.reshape(*self.weights.shape, -1)[..., list(self.inputs)] / self.a[..., :1, 0].real

    @cached_property
    def centres(self) -> Complex:
        return self.mean(self._ratios)

    @cached_property
    def offsets(self) -> Complex:
        """(node, member, input): each input over |A11|, from its centre."""
        return self._ratios - self.centres[:, None]

    @cached_property
    def reach(self) -> Real:
        return np.maximum((np.abs(self.offsets) * (self.weights > 0)[..., None]).max(axis=1), 1e-12)

    @cached_property
    def radii(self) -> Real:
        return np.maximum(self.reach, self.least_radius * self.largest_wave[:, None])

    def relative(self, variances: Real) -> Real:
        """Variances (node, ..., channel), with those of the waves over |A11|^2."""
        is_wave = np.arange(variances.shape[-1]) < self.wave_count
        return variances / np.where(is_wave, self.drive.reshape(-1, *[1] * (variances.ndim - 1)) ** 2, 1)

    def by_patch(self, squares: Real, radii: Real) -> Real:
        """(node, patch, channel): the mean of `squares` (node, member, channel) near each patch of these discs."""
        loads = (self.offsets / radii[:, None])[..., 0] if self.inputs else np.zeros(self.weights.shape, complex)
        shares = (patch_shares(loads) + 1e-4) * self.weights[..., None]
        local = np.einsum("nmp,nmc->npc", shares / shares.sum(axis=1, keepdims=True), squares)
        return (1 - _OVERALL_SHARE) * local + _OVERALL_SHARE * self.mean(squares)[:, None]

    def _mixing(self, misfits: Real) -> Real:
        """A root of the outputs' covariance, where each channel has a size of 1. The higher drives count most."""
        sizes = by_output(np.sqrt(self.mean(by_channel(misfits**2, self.wave_count))), self.wave_count)
        scaled = misfits / np.maximum(sizes, 1e-300)[:, None]
        weights = self.weights / self.weights.sum(axis=1, keepdims=True) * (self.drive / self.drive.sum())[:, None]
        covariance = np.einsum("nm,nmi,nmj->ij", weights, scaled, scaled)
        shortfall = 1 - (1 - _INDEPENDENT_SHARE) * by_channel(np.diagonal(covariance), self.wave_count)
        return matrix_root((1 - _INDEPENDENT_SHARE) * covariance + np.diag(by_output(shortfall, self.wave_count)))

    def _rise(self, sizes: Real) -> Real:
        """(channel): in nepers for each dB, the rise of `sizes` (node, channel) over the last few dB of drive."""
        levels_db = 20 * np.log10(self.drive)
        start = max(int(np.searchsorted(levels_db, levels_db[-1] - _RISE_SPAN_DB)) - 1, 0)
        nepers = np.log((sizes[-1] + 1e-300) / (sizes[start] + 1e-300))
        return np.clip(nepers / max(levels_db[-1] - levels_db[start], _RISE_SPAN_DB), 0, _STEEPEST_RISE)

    def sizes(
        self,
        setting: Mapping[str, Any],
        position: float,
        *,
        form: Real,
        misfits: Real,
        growth: Real,
        terms: int,
        interpolation: Real,
        ends: Real,
        tabulated: bool,
    ) -> ErrorSizes:
        """The table of sizes, from relative variances, of which `growth` is that at the reach.

        `misfits` (node, member, output) show how the outputs err together. `terms` is the number of the model's terms.

        A polynomial of degree n has about (n + 1.5)^2 / 2 terms. What it leaves is of degree n + 1, which sets how
        quickly the misfit turns within the measured loads, and how quickly it grows beyond them.
        """
        next_degree = max(np.sqrt(2 * terms) - 0.45, 2)
        power = float(min(next_degree, 4))
        growth = np.sqrt(growth) * (self.radii / self.reach)[..., None] ** power
        # It is read at up to twice the drive, and must not be less there than at the drive itself.
        growth = np.array(
            [growth[(self.drive <= drive) & (self.drive >= drive / 2)].max(axis=0) for drive in self.drive]
        )
        return ErrorSizes(
            setting=dict(setting),
            position=float(position),
            inputs=self.inputs,
            drive=xr.DataArray(self.drive, dims="node"),
            centres=xr.DataArray(self.centres, dims=("node", "input")),
            radii=xr.DataArray(self.radii, dims=("node", "input")),
            reach=xr.DataArray(self.reach, dims=("node", "input")),
            form=xr.DataArray(np.sqrt(form), dims=("node", "patch", "channel")),
            growth=xr.DataArray(growth, dims=("node", "input", "channel")),
            power=power,
            largest_wave=xr.DataArray(self.largest_wave, dims="node"),
            rise=xr.DataArray(self._rise(growth.sum(axis=1)), dims="channel"),
            mixing=xr.DataArray(self._mixing(misfits), dims=("variable", "output")),
            wavenumber=float(next_degree + 0.5),
            interpolation=xr.DataArray(np.sqrt(interpolation), dims=("node", "patch", "channel")),
            ends=xr.DataArray(np.sqrt(ends), dims=("end", "channel")),
            tabulated=tabulated,
        )
