"""What the results of PCA, NMF, UMAP, segmenting and classifying have in common."""

import time
import uuid
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, Literal, Self, TypeAlias

import numpy as np

from napari_mspix.analysis.features import Features
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.region import level_shape
from napari_mspix.model.limits import MAX_LEVEL, check_range
from napari_mspix.model.mz.axis import Axis
from napari_mspix.model.mz.ion import Shown
from napari_mspix.model.mz.spectrum import Spectrum

Method: TypeAlias = Literal["pca", "nmf", "kmeans", "ssc", "lda", "umap"]


@dataclass(frozen=True, eq=False)
class Fit:
    """A model of an image's peak table. It reads the image when asked, so keep that open.

    Attributes
    ----------
    run_info
        When it was fitted, how long that took, and to how many cells.
    """

    method: Method
    features: Features = field(repr=False)
    seed: int
    run_info: dict[str, Any] = field(repr=False)
    _key: str = field(default_factory=lambda: uuid.uuid4().hex, init=False, repr=False)

    @property
    def windows(self) -> tuple[Shown, ...]:
        """What was summed for each ion, in ascending order."""
        return self.features.windows

    @property
    def bin_level(self) -> int:
        """The level whose cells were analysed; finer levels add no detail."""
        return self.features.level

    @property
    def parameters(self) -> dict[str, Any]:
        """The options that, with `windows`, give this result again."""
        return {
            "normalize": self.features.normalize,
            "scaling": self.features.scaling,
            "bin_level": self.bin_level,
            "seed": self.seed,
        }

    def __deepcopy__(self, memo: object) -> Self:
        return self  # napari deep-copies a layer's data to duplicate it

    def _shape(self, level: int) -> tuple[int, int]:
        return level_shape(self.features.image.shape, check_range("level", level, MAX_LEVEL))

    def _name(self, *content: object) -> str:
        return "-".join(map(str, (self.method, self._key, *content)))

    def _spectra(self, rows: Array) -> list[Spectrum]:
        named = all(isinstance(window, str) for window in self.windows)
        names = tuple(map(str, self.windows)) if named else None
        axis = Axis(self.features.mz, self.features.image.axis.kind, names, centroid=True)
        return [Spectrum(axis.values, row.copy(), axis=axis) for row in rows]


class Stopwatch:
    """Started when a fit begins."""

    def __init__(self) -> None:
        self._date, self._start = datetime.now(UTC), time.perf_counter()

    def run_info(self, n_cells: int) -> dict[str, Any]:
        return {
            "start_time": self._date.isoformat(timespec="seconds"),
            "end_time": datetime.now(UTC).isoformat(timespec="seconds"),
            "execution_time": time.perf_counter() - self._start,
            "cells_fitted": n_cells,
        }


def one_thread() -> AbstractContextManager[object]:
    """Keep BLAS and OpenMP serial. On a small sample, their threads mostly wait for each other."""
    from threadpoolctl import threadpool_limits

    limits: AbstractContextManager[object] = threadpool_limits(1)
    return limits


def project(rows: Array, vectors: Array) -> Array:
    """Return ``rows @ vectors.T`` without BLAS, whose threads would fight with the tiles'."""
    return np.asarray(np.einsum("ij,kj->ik", rows, vectors))


def check_shapes(fit: Fit, **shapes: tuple[int, ...]) -> None:
    """Refuse a model whose arrays, by name, have other shapes. It can only be a stored one."""
    if any(np.shape(getattr(fit, name)) != shape for name, shape in shapes.items()):
        raise MassImageError("The saved work is damaged: a fit does not match its windows.")


def check_count(features: Features, rows: Array, what: str, count: int, most: int) -> None:
    """Refuse a sample with nothing to model, or a number of `what` that it cannot give."""
    path = features.image.path
    if len(rows) < 2 or not np.ptp(rows, axis=0).any():
        raise MassImageError(f"{path}: its sampled pixels do not differ in these windows.")
    if not isinstance(count, int | np.integer) or not 1 <= count <= most:
        raise MassImageError(
            f"{path}: {rows.shape[1]:,} peaks in {len(rows):,} cells give from 1 to {most:,} "
            f"{what}, not {count!r}."
        )
