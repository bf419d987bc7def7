"""Regions of like spectra, and finding them by k-means."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self, TypeVar

import dask.array as da
import numpy as np

from napari_mspix.analysis import kernels
from napari_mspix.analysis.decomposition.fitting import (
    Fit,
    Stopwatch,
    check_count,
    one_thread,
    project,
)
from napari_mspix.analysis.features import Features, Scaling, covering, enlarge, is_sampled
from napari_mspix.engine.image import MassImage
from napari_mspix.engine.threads import parallel, tiling
from napari_mspix.engine.threads.lazy import lazy_array
from napari_mspix.ions import IonLike, Ions
from napari_mspix.model.arguments import Seed, checked
from napari_mspix.model.arrays import Array
from napari_mspix.model.data_frames import DataFrame
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.spectrum import Spectrum
from napari_mspix.model.progress import Progress, report, stage

#: Up to this many cells are labelled at once and kept, at a byte each; more, when asked for.
KEPT_CELLS = 2**27
_MAX_SEGMENTS = 255
_STARTS = 5
AnySegments = TypeVar("AnySegments", bound="Segments")


@dataclass(frozen=True, eq=False)
class Shrunken:
    """What shrunken centroids add to their centres: each one's share, and its t for each ion."""

    shrinkage: float
    shares: Array
    statistics: Array
    names: tuple[str, ...] = ()


def ranked_markers(statistics: Array) -> list[tuple[int, int, float]]:
    """Return the segment and the ion of each t that is not 0, and that; the highest first."""
    found = [(k, n, float(statistics[k, n])) for k, n in np.argwhere(statistics).tolist()]
    return sorted(found, key=lambda marker: (marker[0], -marker[2]))


@checked
@dataclass(frozen=True, eq=False)
class Segments(Fit):
    """The result of `kmeans` or `shrunken_centroids`. Labels run from 1, largest first.

    0 is unsampled. Only the cells of `bin_level` are classified. A finer level repeats their
    labels and a coarser one shows the commonest, so zooming never reveals a different segmentation.

    Attributes
    ----------
    centers
        The centre of each segment in the scaled peak table, as (segments, windows).
    means
        The same without the scaling: the mean of the fitted cells in each segment.
    """

    centers: Array
    means: Array
    _kept: Array | None = field(default=None, repr=False)
    _shrunken: Shrunken | None = field(default=None, repr=False, kw_only=True)

    @property
    def parameters(self) -> dict[str, Any]:
        """The options that, with `windows`, give this result again."""
        usual = super().parameters
        if self._shrunken is None:
            return usual
        own = {"radius": self.features.radius, "shrinkage": self._shrunken.shrinkage}
        return {name: usual[name] for name in ("normalize", "seed")} | own

    @property
    def markers(self) -> DataFrame:
        """The ions that set each segment apart: ``segment``, ``name``, ``mz`` and ``t``.

        ``t`` is the shrunken statistic, highest first, and negative where a segment has less of the
        ion than the whole image. k-means has no markers.
        """
        import pandas as pd  # it is slow to import

        shrunken, mz, rows = self._shrunken, self.features.mz, []
        if shrunken is not None:
            names = shrunken.names or list(map(str, self.windows))
            rows = [(k + 1, names[n], mz[n], t) for k, n, t in ranked_markers(shrunken.statistics)]
        return pd.DataFrame(rows, columns=["segment", "name", "mz", "t"])

    @property
    def n_segments(self) -> int:
        """How many segments there are."""
        return len(self.centers)

    @property
    def spectra(self) -> list[Spectrum]:
        """Each segment's mean in each window."""
        return self._spectra(self.means)

    def labels(self, level: int = 0) -> da.Array:
        """Return the labels, lazily, as uint8 (rows, columns)."""
        shape = self._shape(level)
        depth = self.n_segments + 1 if level > self.bin_level else 1
        effort = 1 if self._kept is None else 8
        tile = tiling.tile_shape(self.features.image.source.info, level, depth, effort)
        read = partial(self._tile, level)
        return lazy_array(read, shape, tile, np.dtype(np.uint8), self._name(level, tile))

    def roi(self, label: int) -> Roi:
        """Return the pixels of one segment."""
        if not 1 <= label <= self.n_segments:
            raise MassImageError(f"The segments are numbered 1 to {self.n_segments}.")
        return Roi.from_labels(self.labels(), label)

    def _tile(self, level: int, region: Region) -> Array:
        shift = self.bin_level - level
        if shift < 0:
            return self._commonest(-shift, region)
        binned = covering(region, shift)
        labels = enlarge(self._binned(binned), binned, shift, region)
        return labels * is_sampled(self.features.image, level, region) if shift else labels

    def _commonest(self, shift: int, region: Region) -> Array:
        binned = region.pixels(shift, self._shape(self.bin_level))
        votes = np.zeros((*region.shape, self.n_segments + 1), dtype=np.int64)
        for part in binned.tiles(max(tiling.TILE_CELLS // binned.shape[1], 1), binned.right):
            place = (part.top - binned.top, part.left - binned.left)
            kernels.vote(np.ascontiguousarray(self._binned(part)), shift, *place, votes)
        votes[..., 0] = 0
        return np.asarray(votes.argmax(axis=2).astype(np.uint8))

    def _binned(self, region: Region) -> Array:
        if self._kept is not None:
            return self._kept[region.slices]
        labels = np.empty(region.shape, dtype=np.uint8)
        info = self.features.image.source.info
        for tile in region.tiles(*tiling.tile_shape(info, self.bin_level, len(self.windows))):
            labels[tile.within(region)] = self._classify(tile)
        return labels

    def _classify(self, region: Region) -> Array:
        def to_centers(rows: Array) -> Array:
            return closeness(self.features.scale(rows), self.centers)

        if self._shrunken is None:
            rows, valid = self.features.rows(self.bin_level, region)
            scores = to_centers(rows)
        else:  # it is linear, so a few scores can be averaged in place of many ions
            _, scores, valid = self.features.neighbourhood(region, to_centers)
            scores += np.log(self._shrunken.shares)
        labels = np.zeros(region.shape, dtype=np.uint8)
        labels[valid] = 1 + scores.argmax(axis=1)
        return labels

    def _labelled(self, progress: Progress | None) -> Self:
        kept = np.empty(self._shape(self.bin_level), dtype=np.uint8)
        tiles = self.features.tiles(self.bin_level)
        for number, labels in enumerate(parallel.imap(self._classify, tiles, progress)):
            kept[tiles[number].slices] = labels
        return replace(self, _kept=kept)


@checked
def kmeans(
    image: MassImage,
    windows: Ions | None = None,
    n_segments: int = 4,
    *,
    normalize: IonLike | None = None,
    scaling: Scaling = "sqrt",
    bin_level: int | None = None,
    seed: Seed = 0,
    progress: Progress | None = None,
) -> Segments:
    """Divide an image into segments of like spectra. See `pca` for the options.

    Examples
    --------
    >>> segments = kmeans(image, n_segments=5)  # doctest: +SKIP
    >>> image.spectrum(segments.roi(1), "mean")  # doctest: +SKIP
    """
    clock, step = Stopwatch(), stage(progress, 0, 0.3)
    features, rows = Features.sample(image, windows, normalize, scaling, bin_level, seed, step)
    best = cluster(
        features, features.scale(rows.copy()), n_segments, seed, stage(progress, 0.3, 0.5)
    )
    sizes = np.bincount(best.labels_, minlength=n_segments)
    order = np.argsort(-sizes, kind="stable")
    means = np.array([rows[best.labels_ == k].sum(axis=0) / max(sizes[k], 1) for k in order])
    run_info = clock.run_info(len(rows))
    segments = Segments("kmeans", features, seed, run_info, best.cluster_centers_[order], means)
    segments = with_labels(segments, stage(progress, 0.5, 1))
    report(progress, 1)
    return segments


def cluster(features: Features, rows: Array, count: int, seed: int, progress: Progress) -> Any:
    """Return the best of a few fits of scikit-learn's k-means."""
    from sklearn.cluster import KMeans

    random, fits = np.random.RandomState(seed), []
    distinct = len(np.unique((rows * random.random(rows.shape[1])).sum(axis=1)))
    check_count(features, rows, "segments", count, min(distinct, _MAX_SEGMENTS))
    for done in range(_STARTS):  # one start at a time, so that the work can be cancelled
        with one_thread():
            fits.append(KMeans(count, n_init=1, random_state=random).fit(rows))
        report(progress, done + 1, _STARTS)
    return min(fits, key=lambda fit: fit.inertia_)


def shrunken_of(segments: Segments) -> Shrunken | None:
    return segments._shrunken


def with_labels(segments: AnySegments, progress: Progress | None) -> AnySegments:
    """Label all cells now and keep the labels, unless there are too many."""
    is_small = np.prod(segments._shape(segments.bin_level)) <= KEPT_CELLS
    return segments._labelled(progress) if is_small else segments


def closeness(rows: Array, centers: Array) -> Array:
    """Return minus half the squared distance to each centre, but for a constant in each row."""
    # Measuring from the centres' middle keeps precision where intensities are large.
    middle = centers.mean(axis=0)
    offsets = centers - middle
    return np.asarray(project(rows, offsets) - (offsets * (middle + offsets / 2)).sum(axis=1))
