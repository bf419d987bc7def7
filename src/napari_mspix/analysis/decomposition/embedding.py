"""UMAP: a colour picture in which like spectra have like colours."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NoReturn

import numpy as np

from napari_mspix.analysis.decomposition.components import Components, principal_axes
from napari_mspix.analysis.decomposition.fitting import (
    Stopwatch,
    check_count,
    check_shapes,
    one_thread,
    project,
)
from napari_mspix.analysis.decomposition.tissue_cells import TissueCells
from napari_mspix.analysis.features import Features, covering, enlarge, is_sampled
from napari_mspix.engine.image import MassImage
from napari_mspix.exports.description import some_of
from napari_mspix.ions import IonLike, Ions
from napari_mspix.model.arguments import Seed, checked
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.libraries import optional
from napari_mspix.model.progress import Progress, report, stage

_AXES, _NEIGHBOURS, _MIN_DIST = 50, 15, 0.1
#: So many of the fitted cells are kept, and any cell takes the colour of the few nearest.
ANCHORS, _NEAREST = 10_000, 4
#: Tissue is never darker than this, so that it stands out from the background.
_DARKEST = 0.1
_CHUNK = 256


class NotInUmap(MassImageError, AttributeError):
    """Something that only linear components have was asked of a UMAP."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Embedding(Components):
    """The result of `umap`. Its three images are red, green and blue, from 0.1 to 1.

    The background and unsampled pixels are 0. UMAP is not linear, so there are no `loadings`,
    `weights` or `explained`; asking for them raises an error.

    Attributes
    ----------
    axes, anchors, colors
        The principal axes, some fitted cells along those as unit vectors, and their colours.
    """

    weights: Array = field(init=False, repr=False)
    explained: Array = field(init=False, repr=False)
    axes: Array = field(repr=False)
    anchors: Array = field(repr=False)
    colors: Array = field(repr=False)
    _tissue: TissueCells = field(repr=False)

    def __post_init__(self) -> None:
        depth, count, rank = len(self.windows), self.colors.size // 3, len(self.axes)
        check_shapes(self, axes=(rank, depth), center=(depth,))
        check_shapes(self, anchors=(count, rank), colors=(max(count, _NEAREST), 3))

    def __getattr__(self, name: str) -> NoReturn:
        if name not in ("weights", "explained", "loadings"):
            raise AttributeError(f"'Embedding' object has no attribute {name!r}")
        raise NotInUmap(
            "A UMAP has no loadings and no explained variance, since its colours are no sums of "
            "ions. To see what sets a colour apart, draw an ROI on it and use compare_rois."
        )

    @property
    def n_components(self) -> int:
        """How many images there are: three."""
        return int(self.colors.shape[1])

    @property
    def parameters(self) -> dict[str, Any]:
        """The options that, with `windows`, give this result again."""
        return {"normalize": self.features.normalize, "seed": self.seed}

    def _stack(self, level: int, _planes: range, region: Region) -> Array:
        shift, wanted = max(self.bin_level - level, 0), self._tissue.at(level, region)
        binned = covering(region, shift)
        colors = np.zeros((3, *binned.shape), np.float32)
        if wanted.any():
            rows, valid = self.features.rows(level + shift, binned)
            if not shift:
                rows, valid = rows[wanted[valid]], valid & wanted
            colors[:, valid] = self._scores(self.features.scale(rows)).T
        if shift:
            wanted &= is_sampled(self.features.image, level, region)
        return np.asarray(enlarge(colors, binned, shift, region) * wanted)

    def _scores(self, rows: Array) -> Array:
        """Mix the colours of the nearest anchors.

        umap-learn's own transform starts from the same mixture, but then gives a cell another
        colour in another tile, and needs the library and the whole sample.
        """
        points, anchors = _directions(rows, self.center, self.axes), self.anchors.astype(np.float32)
        nearest = np.empty((len(rows), _NEAREST), int)
        colors = np.empty((len(rows), 3))
        for start in range(0, len(rows), _CHUNK):
            some, own = points[start : start + _CHUNK], nearest[start : start + _CHUNK]
            cosines = some @ anchors.T
            for rank in range(_NEAREST):  # for so few, this is faster than partitioning
                own[:, rank] = cosines.argmax(axis=1)
                cosines[np.arange(len(some)), own[:, rank]] = -np.inf
            weights = 1 / (np.square(anchors[own] - some[:, None]).sum(axis=2) + 1e-9)
            weights /= weights.sum(axis=1, keepdims=True)
            colors[start : start + _CHUNK] = np.einsum("ij,ijk->ik", weights, self.colors[own])
        return colors.clip(0, 1)


@checked
def umap(
    image: MassImage,
    windows: Ions | None,
    normalize: IonLike | None = None,
    seed: Seed = 0,
    *,
    progress: Progress | None = None,
) -> Embedding:
    """Return three images that make a colour picture, in which like spectra have like colours.

    It is fitted to at most 50,000 cells of the tissue that `find_tissue` finds, and the background
    is black. It needs the extra ``umap``, whose first use takes a minute or more.

    Parameters
    ----------
    windows
        From 3 to 2,000 ions, as for `roi_table`; None for the 100 strongest peaks.

    Examples
    --------
    >>> rgb = umap(image, None, "tic").read().transpose(1, 2, 0)  # doctest: +SKIP
    """
    clock, path = Stopwatch(), image.path
    library = optional("umap", f"{path}: UMAP needs the umap extra", '"umap-learn>=0.5.7"')
    features, _ = Features.comparable(image, windows, normalize, stage(progress, 0, 0.1))
    if (depth := len(features.windows)) < 3:
        raise MassImageError(f"{path}: a UMAP needs three ions or more, not {depth}.")
    tissue = TissueCells.of(image, stage(progress, 0.1, 0.2))
    if tissue.doubtful:
        warn(
            some_of(tissue.doubtful) if image.source.info.is_study else path,
            "it is unclear what is background, so all of it was coloured. To spend the colours on "
            "the tissue alone, split the image by ROIs of that first.",
        )
    where = partial(tissue.at, features.level)
    rows = features.scale(features.draw(seed, stage(progress, 0.2, 0.4), where))
    if len(rows) <= _NEIGHBOURS:
        raise MassImageError(
            f"{path}: a UMAP needs more than {_NEIGHBOURS} pixels of tissue, not {len(rows)}."
        )
    check_count(features, rows, "components", 1, 1)
    axes, center, _ = principal_axes(rows, min(_AXES, *rows.shape))
    points = _directions(rows, center, axes)
    report(progress, 0.45)
    # Cells with the same spectrum, as few counts give, would be each other's only neighbours.
    points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
    if len(points) <= _NEIGHBOURS:
        raise MassImageError(f"{path}: only {len(points)} of its spectra differ; use kmeans.")
    model = library.UMAP(n_neighbors=_NEIGHBOURS, n_components=3, metric="cosine", n_jobs=1)
    model.set_params(min_dist=_MIN_DIST, init="pca", random_state=seed)
    if "compatibility_layout" in model.get_params():  # from 0.6, whose default is due to change
        model.set_params(compatibility_layout=True)
    with one_thread():
        places = model.fit_transform(points)
    low, high = np.nanpercentile(places, [0.5, 99.5], axis=0)
    colors = _DARKEST + (1 - _DARKEST) * ((places - low) / (high - low).clip(1e-9)).clip(0, 1)
    kept = np.flatnonzero(np.isfinite(colors).all(axis=1))[:ANCHORS]  # they come in random order
    arrays = {"axes": axes, "anchors": points[kept], "colors": colors[kept].astype(np.float32)}
    report(progress, 1)
    run_info = clock.run_info(len(rows))
    return Embedding("umap", features, seed, run_info, center=center, _tissue=tissue, **arrays)


def _directions(rows: Array, center: Array, axes: Array) -> Array:
    points = project(rows - center, axes)
    points /= np.linalg.norm(points, axis=1, keepdims=True).clip(1e-300)
    return points.astype(np.float32)
