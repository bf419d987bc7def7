"""Spatial shrunken centroids: segments that hang together, and the ions that mark each."""

import math
from dataclasses import replace
from typing import Annotated, TypeAlias

import numpy as np

from napari_mspix.analysis.decomposition.fitting import Stopwatch
from napari_mspix.analysis.decomposition.segments import (
    Segments,
    Shrunken,
    closeness,
    cluster,
    with_labels,
)
from napari_mspix.analysis.features import Features
from napari_mspix.engine.image import MassImage
from napari_mspix.ions import IonLike, Ions, resolve
from napari_mspix.model.arguments import Seed, checked
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import warn
from napari_mspix.model.progress import Progress, report, stage
from napari_mspix.model.rules import Must

MAX_RADIUS = 10
Radius: TypeAlias = Annotated[int, Must("a whole number, 0 to 10", lambda n: 0 <= n <= MAX_RADIUS)]
Shrinkage: TypeAlias = Annotated[float, Must("a number, 0 or more", lambda x: 0 <= x < math.inf)]

_MAX_ROUNDS = 100


@checked
def shrunken_centroids(
    image: MassImage,
    windows: Ions | None,
    n_segments: int,
    radius: Radius = 1,
    shrinkage: Shrinkage = 0,
    normalize: IonLike | None = None,
    seed: Seed = 0,
    *,
    progress: Progress | None = None,
) -> Segments:
    """Divide an image into at most `n_segments` coherent segments, as Cardinal does.

    Parameters
    ----------
    windows
        As for `roi_table`; None for the 100 strongest peaks.
    radius
        A cell is judged together with those up to this many to each side, in its own section.
    shrinkage
        How far each ion's t in each segment is moved towards 0. More leaves fewer `markers`, and
        segments that have none merge.

    Examples
    --------
    >>> segments = shrunken_centroids(image, None, 10, radius=2, shrinkage=9)  # doctest: +SKIP
    >>> segments.markers.query("segment == 1").head()  # doctest: +SKIP
    """
    clock, ions = Stopwatch(), [] if windows is None else resolve(image, windows)
    names = {ion.window: ion.name * (ion.is_named or math.isnan(ion.mz)) for ion in ions}
    chosen, step = None if windows is None else list(names), stage(progress, 0, 0.3)
    features, sample = Features.sample(image, chosen, normalize, None, None, seed, step, radius)
    rows, around = sample[:, : len(features.windows)], sample[:, -len(features.windows) :]
    first = np.sqrt(np.maximum(around, 0))
    labels = cluster(features, first, n_segments, seed, stage(progress, 0.3, 0.45)).labels_
    # A t grows with the number of cells, so the sample must count for all of them.
    n_cells = max(image.source.count_sampled() >> 2 * features.level, len(rows))
    for done in range(_MAX_ROUNDS):
        labels = _by_size(labels)
        means, units, centers, shrunken = _centroids(rows, labels, n_cells, shrinkage)
        before, labels = (
            labels,
            (closeness(around / units, centers) + np.log(shrunken.shares)).argmax(1),
        )
        if (labels == before).all():
            break
        report(stage(progress, 0.45, 0.6), done + 1, _MAX_ROUNDS)
    if len(centers) == 1 < n_segments:
        warn(image.path, "only one segment is left; use less shrinkage, or more ions that differ.")
    own = tuple(
        names.get(window) or f"{mz:.7g}"
        for window, mz in zip(features.windows, features.mz, strict=True)
    )
    facts = replace(features, spread=units), seed, clock.run_info(len(rows)), centers, means
    segments = Segments("ssc", *facts, _shrunken=replace(shrunken, names=own))
    segments = with_labels(segments, stage(progress, 0.6, 1))
    report(progress, 1)
    return segments


def _by_size(labels: Array) -> Array:
    """Number the classes from the largest, without those that are empty."""
    return np.asarray(np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels])


def _centroids(
    rows: Array, labels: Array, n_cells: int, shrinkage: float
) -> tuple[Array, Array, Array, Shrunken]:
    """Return the classes' means, each ion's unit, and the shrunken centres in those units."""
    shares, overall = np.bincount(labels) / len(rows), rows.mean(axis=0)
    means = np.array([rows[labels == k].mean(axis=0) for k in range(len(shares))])
    errors = rows - means[labels]
    deviations = np.sqrt(np.einsum("ij,ij->j", errors, errors) / max(len(rows) - len(shares), 1))
    units = deviations + np.median(deviations)
    # Where nothing varies within a class, any difference between classes is decisive.
    units = np.maximum(units, 1e-6 * np.abs(means).max() or 1)
    scales = np.sqrt((1 / shares - 1) / n_cells)[:, None]
    t = (means - overall) / units / np.where(scales > 0, scales, np.inf)
    t = np.sign(t) * np.maximum(np.abs(t) - shrinkage, 0)
    return means, units, overall / units + t * scales, Shrunken(float(shrinkage), shares, t)
