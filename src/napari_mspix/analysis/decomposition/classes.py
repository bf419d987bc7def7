"""An image painted with classes that were learnt from labelled regions."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from napari_mspix.analysis.decomposition.discriminant import Discriminant
from napari_mspix.analysis.decomposition.fitting import check_shapes
from napari_mspix.analysis.decomposition.segments import Segments, ranked_markers
from napari_mspix.analysis.features import covering, enlarge, is_sampled
from napari_mspix.engine.threads import tiling
from napari_mspix.engine.threads.lazy import lazy_array
from napari_mspix.model.arguments import checked
from napari_mspix.model.arrays import Array
from napari_mspix.model.data_frames import DataFrame
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.region import Region


@checked
@dataclass(frozen=True, eq=False, kw_only=True)
class Classes(Segments):
    """The result of `classify`. Label 0 is unsampled, or unlike any class.

    ``run_info["notes"]`` keeps the warnings that it gave. A number that no class has is an empty
    segment, whose spectrum is NaN.
    """

    # Each has a row for each class, as `Discriminant` and `Validation` describe.
    numbers: Array = field(repr=False)
    weights: Array = field(repr=False)
    offsets: Array = field(repr=False)
    limits: Array = field(repr=False)
    painted_as: Array = field(repr=False)
    # And these one for each segment, with a column for each ion.
    statistics: Array = field(repr=False)
    changes: Array = field(repr=False)
    q: Array = field(repr=False)
    # The unit of each ion in a distance, and the one factor of the probabilities.
    units: Array = field(repr=False)
    trust: Array = field(repr=False)

    def __post_init__(self) -> None:
        info, depth = self.run_info, len(self.windows)
        check_shapes(self, centers=(*np.shape(self.centers)[:1], depth))
        count, table = len(info.get("classes", ())), (self.n_segments, depth)
        is_sound = self.numbers.dtype.kind in "iu" and "held_out" in info
        is_sound &= bool(np.isin(self.numbers, np.arange(min(self.n_segments, 255)) + 1).all())
        is_sound &= len(info.get("ions", ())) == depth
        check_shapes(self, numbers=(count if is_sound else -1,), offsets=(count,), trust=(1,))
        check_shapes(self, weights=(count, depth), limits=(count, 2), painted_as=(count, count))
        check_shapes(self, means=table, units=(depth,))
        check_shapes(self, statistics=table, changes=table, q=table)

    @property
    def names(self) -> dict[int, str]:
        """Each class's name, by its label."""
        return dict(zip(self.numbers.tolist(), self.run_info["classes"], strict=True))

    @property
    def held_out(self) -> str:
        """What the accuracy comes from: ``"subjects"``, ``"sections"`` or ``"blocks"``."""
        return str(self.run_info["held_out"])

    @property
    def balanced_accuracy(self) -> float:
        """The mean share of a held-out class that was painted right; NaN if one was not tested."""
        return float(self.painted_as.diagonal().mean())

    @property
    def confusion(self) -> DataFrame:
        """The share of each held-out class, in rows, that was painted as each, in columns.

        What a row lacks of 1 was left blank.
        """
        import pandas as pd  # it is slow to import

        rows, columns = (pd.Index(self.names.values(), name=n) for n in ("labelled", "painted"))
        return pd.DataFrame(self.painted_as, rows, columns, copy=True)

    @property
    def markers(self) -> DataFrame:
        """The ions that differ between each class and the others, with the subject as the unit.

        The columns are ``segment``, ``name``, ``mz``, ``t``, ``log2_fold_change`` and ``q``, which
        is below 0.05. ``t`` is the moderated t as a normal score, highest first.
        """
        import pandas as pd

        names, mz = self.run_info["ions"], self.features.mz
        rows = [
            (k + 1, names[n], mz[n], t, self.changes[k, n], self.q[k, n])
            for k, n, t in ranked_markers(self.statistics)
        ]
        return pd.DataFrame(rows, columns=["segment", "name", "mz", "t", "log2_fold_change", "q"])

    @property
    def parameters(self) -> dict[str, Any]:
        """The options that, with `windows` and the ROIs, give this result again."""
        subjects = self.run_info.get("subjects")
        return {"subjects": subjects, "normalize": self.features.normalize, "seed": self.seed}

    def probability(self, label: int | None = None, level: int = 0) -> da.Array:
        """Return the probability of one class, or else of each pixel's own, lazily, as float32.

        It is for classes that are equally common, and only as bold as held true on what was held
        out. It is NaN where nothing is painted, and everywhere if there is no accuracy.
        """
        if label is not None and label not in self.names:
            raise MassImageError(f"The classes are numbered {', '.join(map(str, self.names))}.")
        shape, tile = (
            self._shape(level),
            tiling.tile_shape(self.features.image.source.info, level, 1),
        )
        read, name = partial(self._probability, label, level), self._name(level, tile, "p", label)
        return lazy_array(read, shape, tile, np.dtype(np.float32), name)

    def _probability(self, label: int | None, level: int, region: Region) -> Array:
        from scipy.special import softmax

        image, up = self.features.image, max(level - self.bin_level, 0)
        down = max(self.bin_level - level, 0)
        cells = covering(region, down)
        binned = cells.pixels(up, self._shape(self.bin_level))
        sums, counts = np.zeros((2, *cells.shape))
        shape = tiling.tile_shape(image.source.info, self.bin_level, 2 * len(self.windows))
        for tile in binned.tiles(*shape):
            scores, painted = self._scores(tile)
            shares = softmax(self.trust * scores, axis=1)
            own = shares.max(axis=1) if label is None else shares[:, self.numbers == label][:, 0]
            rows, columns = np.nonzero(painted)
            at = ((rows + tile.top >> up) - cells.top, (columns + tile.left >> up) - cells.left)
            np.add.at(sums, at, own)
            np.add.at(counts, at, 1)
        found = (sums / np.where(counts > 0, counts, np.nan)).astype(np.float32)
        if down:
            found = enlarge(found, cells, down, region)
            found[~is_sampled(image, level, region)] = np.nan
        return np.asarray(found)

    def _scores(self, region: Region) -> tuple[Array, Array]:
        """Return the scores of the cells that are like a class, and which those are."""
        rows, valid = self.features.rows(self.bin_level, region)
        model = Discriminant(self.weights, self.offsets, self.centers[self.numbers - 1], self.units)
        scores, oddness = model.judge(self.features.scale(rows))
        is_like, painted = (oddness <= self.limits[scores.argmax(axis=1)]).all(axis=1), valid.copy()
        painted[valid] = is_like
        return scores[is_like], painted

    def _classify(self, region: Region) -> Array:
        (scores, painted), labels = self._scores(region), np.zeros(region.shape, np.uint8)
        labels[painted] = self.numbers[scores.argmax(axis=1)]
        return labels
