"""An image as a few planes, each the sum of ions that lie in the same places."""

from dataclasses import dataclass

import numpy as np

from napari_mspix.analysis.features import bin_level, small_tiles
from napari_mspix.engine.image import MassImage
from napari_mspix.engine.threads import parallel
from napari_mspix.ions import usual_peaks
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import recorded_warnings
from napari_mspix.model.geometry.region import Region, level_shape
from napari_mspix.model.mz.window import Window
from napari_mspix.model.progress import Progress, stage

N_PLANES = 8
_FEWEST_IONS, _MOST_IONS = 64, 256
#: Ions are grouped on about this many values, and clusters are fitted to this many cells.
_SAMPLE_VALUES, _CLUSTER_CELLS = 2**24, 4096


@dataclass(frozen=True, eq=False)
class Planes:
    """Each cell's mean sampled pixel, as (planes, rows, columns), and each plane's ions."""

    values: Array
    sampled: Array
    n_ions: Array


def read_planes(image: MassImage, level: int, progress: Progress | None) -> Planes:
    """Read a level in one pass, after a look at a sample of it."""
    whole = Region.whole(level_shape(image.shape, level))
    most = int(np.clip(_SAMPLE_VALUES // whole.size, _FEWEST_IONS, _MOST_IONS))
    total = image.spectrum(progress=stage(progress, 0, 0.3))
    windows = _windows(image, most)
    held: dict[Region, tuple[Array, Array]] = {}

    def table(at: int, tile: Region) -> tuple[Array, Array]:
        sums, counts = image.peak_table(windows or [None], at, tile)
        return sums.astype(np.float32).reshape(tile.size, -1), counts.ravel()

    members = np.eye(max(len(windows), 1), dtype=np.float32)
    if len(windows) > N_PLANES:
        coarse, random = max(level, bin_level(image, windows, total)), np.random.default_rng(0)
        tiles = small_tiles(image, coarse, len(windows))
        share = _SAMPLE_VALUES / len(windows) / sum(tile.size for tile in tiles)
        tiles = [tiles[n] for n in random.permutation(len(tiles))[: int(share * len(tiles)) + 1]]
        tables = list(parallel.imap(lambda t: table(coarse, t), tiles, stage(progress, 0.3, 0.5)))
        members = _group_ions(tables, random)
        held = dict(zip(tiles, tables, strict=True)) if coarse == level else {}
        del tables
    values = np.zeros((members.shape[1], *whole.shape), np.float32)
    sampled = np.zeros(whole.shape, bool)

    def fill(tile: Region) -> None:
        sums, counts = held.pop(tile) if tile in held else table(level, tile)
        with np.errstate(invalid="ignore", over="ignore"):
            means = (sums @ members).T / np.maximum(counts, 1)
        valid = (counts > 0) & np.isfinite(means).all(axis=0)
        sampled[tile.slices] = valid.reshape(tile.shape)
        values[:, *tile.slices] = np.where(valid, means.clip(0), 0).reshape(-1, *tile.shape)

    parallel.run(fill, small_tiles(image, level, len(members)), stage(progress, 0.5, 1))
    return Planes(values, sampled, members.sum(axis=0))


def clusters(rows: Array, count: int) -> list[Array]:
    """Return the row numbers of each of up to `count` seeded k-means clusters."""
    from scipy.cluster.vq import vq

    random, chosen = np.random.default_rng(0), [0]
    distances = np.full(len(rows), np.inf)
    # scipy's own k-means++ fails where there are fewer different rows than clusters.
    while len(chosen) < count:
        distances = np.minimum(distances, ((rows - rows[chosen[-1]]) ** 2).sum(axis=1))
        if not distances.any():
            break
        chosen.append(random.choice(len(rows), p=distances / distances.sum()))
    centers = rows[chosen]
    for _ in range(5):
        labels = vq(rows, centers, check_finite=False)[0]
        found = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        centers = np.array([rows[cluster].mean(axis=0) for cluster in found])
    return found


def _windows(image: MassImage, most: int) -> list[Window | str]:
    names = image.axis.names
    if names and len(set(names)) == len(names) <= _MOST_IONS:
        return list(names)
    if len(image.mz) <= most and not image.source.info.own_mz:
        return [Window(mz, mz) for mz in np.unique(image.mz).tolist()]
    with recorded_warnings():  # advice on picking peaks is of no use to one who asked for tissue
        peaks = sorted(usual_peaks(image), key=lambda peak: -peak.strength)
    return [peak.window for peak in peaks[:most]]


def _group_ions(tables: list[tuple[Array, Array]], random: np.random.Generator) -> Array:
    """Return which plane each ion is added to, as a matrix of ones and zeros."""
    from scipy.cluster.hierarchy import fcluster, linkage

    share = _CLUSTER_CELLS / max(sum(np.count_nonzero(counts) for _, counts in tables), 1)
    parts = []
    for sums, counts in tables:
        kept = (counts > 0) & (random.random(len(counts)) < share)
        parts.append(sums[kept] / counts[kept, None])
    rows = np.nan_to_num(np.concatenate(parts), posinf=0).clip(0)
    if not len(rows):
        return np.ones((rows.shape[1], 1), np.float32)
    tops = np.quantile(rows, 0.99, axis=0) + rows.mean(axis=0) / 100 + np.finfo(np.float32).tiny
    rows = np.minimum(rows / tops, 1)
    found = clusters(np.sqrt(rows * np.sqrt(tops)), 12)
    profiles = np.array([rows[cluster].mean(axis=0) for cluster in found]).T
    profiles /= np.maximum(profiles.max(axis=1, keepdims=True), 1e-9)
    groups = fcluster(linkage(np.sqrt(profiles), "ward"), N_PLANES, "maxclust")
    return np.asarray(groups[:, None] == np.unique(groups), np.float32)
