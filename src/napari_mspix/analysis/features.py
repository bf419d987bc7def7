"""The peak table, a tile at a time: one row for each cell, one column for each window."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self, TypeAlias

import numpy as np

from napari_mspix.analysis import kernels
from napari_mspix.engine.image import MassImage, reader_for
from napari_mspix.engine.sums.scan import OWN_NORMS
from napari_mspix.engine.threads import parallel
from napari_mspix.exports.description import some_of
from napari_mspix.ions import IonLike, Ions, resolve, resolve_normalizer, windows_of
from napari_mspix.model.arguments import checked
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.coverage import unmeasured
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.geometry.grids import cells_over
from napari_mspix.model.geometry.region import Region, level_shape
from napari_mspix.model.mz.axis import ELECTRONS
from napari_mspix.model.mz.combination import first_term, is_ratio, parts_of
from napari_mspix.model.mz.ion import PIXEL_NORMALIZERS, Normalize, Selection, Shown
from napari_mspix.model.mz.spectrum import Spectrum
from napari_mspix.model.progress import Progress, stage
from napari_mspix.peaks.detection import Peak, find_peaks

Scaling: TypeAlias = Literal["sqrt", "standard", "poisson", "arcsinh"] | None

DEFAULT_PEAKS = 100
#: The most ions for a classifier or a UMAP. The time of each grows with their square or more.
MAX_COMPARABLE = 2000
#: Counts are binned until a cell holds this many ions, unless too few cells would be left.
IONS_PER_CELL = 30
_MIN_CELLS = 1024
#: The most cells, values and tiles in the sample that a model is fitted to.
SAMPLE_CELLS = 50_000
SAMPLE_VALUES = 2**24
#: Poisson scaling is for rare ions, which a smaller sample would hardly show.
_POISSON_CELLS = 2**18
_SAMPLE_TILES = 256


@dataclass(frozen=True, eq=False)
class Features:
    """How an image's cells become the rows that a model sees.

    Attributes
    ----------
    level
        The level whose cells the model is fitted to.
    spread
        For ``"standard"`` and ``"poisson"`` scaling, what each column is divided by.
    radius
        How many cells to each side are a cell's neighbours.
    """

    image: MassImage
    windows: tuple[Shown, ...]
    normalize: Normalize
    scaling: Scaling
    level: int
    spread: Array | None = None
    radius: int = 0

    @classmethod
    def of(
        cls,
        image: MassImage,
        windows: Ions | None,
        normalize: IonLike | None,
        scaling: Scaling,
        level: int | None,
        progress: Progress | None,
    ) -> Self:
        """Settle what was left open."""
        by = resolve_normalizer(image, normalize)
        if windows is None or level is None:
            total = image.spectrum(progress=progress)
        if windows is None:
            windows = peak_selections(image, find_peaks(total, max_peaks=DEFAULT_PEAKS))
        given = windows_of(image, windows)
        if scaling == "poisson":  # electrons are counted by no such law
            given = [window for window in given if window != ELECTRONS]
        ordered = tuple(given[i] for i in np.argsort(positions(image, given), kind="stable"))
        if not ordered:
            raise MassImageError(f"{image.path}: there are no peaks to analyse; give some windows.")
        level = bin_level(image, ordered, total) if level is None else level
        return cls(image, ordered, by, scaling, level)

    @classmethod
    def comparable(
        cls,
        image: MassImage,
        windows: Ions | None,
        normalize: IonLike | None,
        progress: Progress | None,
    ) -> tuple[Self, list[str]]:
        """Return the roots of those ions that every section measured, and their names."""
        if windows is None:
            peaks = find_peaks(image.spectrum(progress=progress), max_peaks=DEFAULT_PEAKS)
            windows = peak_selections(image, peaks)
        ions, info = {ion.window: ion for ion in resolve(image, windows)}, image.source.info
        if len(ions) > MAX_COMPARABLE:
            raise MassImageError(
                f"{image.path}: this takes up to {MAX_COMPARABLE:,} ions, not {len(ions):,}; "
                "give the strongest."
            )
        lacking = np.asarray(unmeasured(info, list(ions)).any(axis=0))
        if lacking.any():
            names = some_of([ion.name for ion in itertools.compress(ions.values(), lacking)])
            if lacking.all():
                raise MassImageError(
                    f"{image.path}: no ion was measured in every section ({names})."
                )
            warn(image.path, f"ions that not every section measured were left out ({names}).")
        kept = list(itertools.compress(ions, ~lacking))
        features = cls.of(image, kept, normalize, "sqrt", None, progress)
        by = features.normalize
        if by is not None and by not in PIXEL_NORMALIZERS and unmeasured(info, [by]).any():
            raise MassImageError(
                f"{image.path}: not every section measured {by}; normalise by something else."
            )
        return features, [
            ions[window].name if ions[window].is_named or np.isnan(ions[window].mz) else f"{mz:.7g}"
            for window, mz in zip(features.windows, features.mz, strict=True)
        ]

    @classmethod
    def sample(
        cls,
        image: MassImage,
        windows: Ions | None,
        normalize: IonLike | None,
        scaling: Scaling,
        level: int | None,
        seed: int,
        progress: Progress | None,
        radius: int = 0,
    ) -> tuple[Self, Array]:
        """Settle what was left open, and return the features and a seeded sample of `rows`.

        With a `radius`, each row goes on with its `neighbourhood` means.
        """
        features = cls.of(image, windows, normalize, scaling, level, stage(progress, 0, 0.2))
        features = replace(features, radius=radius)
        rows = features.draw(seed, stage(progress, 0.2, 1))
        if scaling == "standard" and len(rows):
            spread = rows.std(axis=0)
            features = replace(features, spread=np.where(np.ptp(rows, axis=0) > 0, spread, 1))
        if scaling == "poisson" and len(rows):
            means = rows[:, : len(features.windows)].mean(axis=0)
            features = replace(features, spread=np.sqrt(np.where(means > 0, means, 1)))
        return features, rows

    @property
    def mz(self) -> Array:
        return positions(self.image, self.windows)

    def rows(self, level: int, cells: Region) -> tuple[Array, Array]:
        """Return each cell's mean sampled pixel, normalised, and which cells have one.

        A cell in which a ratio has no divisor has none.
        """
        depth, by = len(self.windows), self.normalize
        is_column = by is not None and by not in OWN_NORMS
        extra = [None if by == "tic" else by] * is_column
        sums, sampled = self.image.peak_table([*self.windows, *extra], level, cells)
        if by in OWN_NORMS:
            reader, request = reader_for(self.image, (), by, level)
            divisors = reader.norms(request, cells).astype(np.float64)
        else:
            divisors = (sums[..., depth] if is_column else sampled).astype(np.float64)
        divisors[divisors == 0] = np.inf
        valid = sampled > 0
        with np.errstate(invalid="ignore"):
            rows = sums[..., :depth] / divisors[..., None]
        if by is not None and (ratios := [n for n, w in enumerate(self.windows) if is_ratio(w)]):
            rows[..., ratios] = sums[..., ratios] / np.maximum(sampled, 1)[..., None]
        if self.image.source.info.dtype.kind == "f" or any(map(is_ratio, self.windows)):
            valid &= np.isfinite(rows).all(axis=2)
        return rows.reshape(-1, depth) if valid.all() else rows[valid], valid

    def neighbourhood(
        self, cells: Region, transform: Callable[[Array], Array]
    ) -> tuple[Array, Array, Array]:
        """Return transformed `rows`, their Gaussian means over neighbours, and the valid cells.

        A neighbour lies in the same section, and is joined to the cell by sampled cells.
        """
        reach, info = self.radius, self.image.source.info
        wide = Region(
            cells.top - reach, cells.bottom + reach, cells.left - reach, cells.right + reach
        )
        wide &= Region.whole(level_shape(info.shape, self.level))
        rows, valid = self.rows(self.level, wide)
        rows, inner = np.ascontiguousarray(transform(rows)), cells.within(wide)
        numbers, sections = np.full(wide.shape, -1), np.zeros(wide.shape, np.int64)
        numbers[valid] = np.arange(len(rows))
        for number, section in enumerate(info.sections):
            if (part := covering(section.region, self.level) & wide).size:
                sections[part.within(wide)] = number
        distances = np.arange(-reach, reach + 1) / ((2 * reach + 1) / 4)
        weights = np.exp(-np.add.outer(distances**2, distances**2) / 2)
        places = np.argwhere(valid[inner]) + np.array(
            [cells.top - wide.top, cells.left - wide.left]
        )
        means = np.zeros((len(places), rows.shape[1]))
        kernels.neighbour_means(
            rows, numbers, sections, np.ascontiguousarray(places), weights, means
        )
        return rows[numbers[inner][valid[inner]]], means, valid[inner]

    def scale(self, rows: Array) -> Array:
        """Scale `rows` in place, and return them."""
        if self.scaling == "sqrt":
            np.sqrt(np.maximum(rows, 0, out=rows), out=rows)
        elif self.scaling == "arcsinh":
            np.arcsinh(rows, out=rows)
        elif self.spread is not None:
            rows /= self.spread
        return rows

    def tiles(self, level: int) -> list[Region]:
        return small_tiles(self.image, level, len(self.windows))

    def draw(
        self, seed: int, progress: Progress, where: Callable[[Region], Array] | None = None
    ) -> Array:
        """Give every cell, or those `where` says, a random key, and keep those with the lowest."""
        depth = len(self.windows) * (2 if self.radius else 1)
        most = _POISSON_CELLS if self.scaling == "poisson" else SAMPLE_CELLS
        size = max(min(most, SAMPLE_VALUES // depth), 1)
        tiles = self.tiles(self.level)
        order = np.random.default_rng(seed).permutation(len(tiles)).tolist()
        rows, keys, limit = np.empty((0, depth)), np.empty(0), 1.0

        def read(number: int) -> tuple[Array, Array]:
            if self.radius:
                found = np.hstack(self.neighbourhood(tiles[number], np.asarray)[:2])
            else:
                found, valid = self.rows(self.level, tiles[number])
                found = found if where is None else found[where(tiles[number])[valid]]
            return found, np.random.default_rng([seed, number]).random(len(found))

        parts = [(rows, keys)]
        # More tiles are read only if the first were mostly unsampled.
        for start in range(0, len(order), _SAMPLE_TILES):
            batch = order[start : start + _SAMPLE_TILES]
            for found, drawn in parallel.imap(read, batch, stage(progress, start > 0, 1)):
                parts.append((found[drawn < limit], drawn[drawn < limit]))
                if sum(len(part[1]) for part in parts) > 2 * size:
                    parts = [_lowest(parts, size)]
                    limit = parts[0][1].max()
            if sum(len(part[1]) for part in parts) >= size:
                break
        return _lowest(parts, size)[0]


def positions(image: MassImage, windows: Sequence[Shown]) -> Array:
    """Return the m/z that stands for each ion; for a sum or a ratio, that of its first term."""
    return np.array([image.axis.position(first_term(window)) for window in windows])


def small_tiles(image: MassImage, level: int, n_windows: int) -> list[Region]:
    """Cut a level into tiles whose peak tables are small enough for their memory to be reused."""
    return image.tiles(level, 2 * n_windows)


def enlarge(values: Array, cells: Region, shift: int, region: Region) -> Array:
    """Spread `values`, whose last two axes cover `cells`, over `region`, `shift` levels finer."""
    rows = (np.arange(region.top, region.bottom) >> shift) - cells.top
    columns = (np.arange(region.left, region.right) >> shift) - cells.left
    return values.take(columns, axis=-1).take(rows, axis=-2)


def covering(region: Region, shift: int) -> Region:
    """Return the cells, `shift` levels coarser, that cover `region`."""
    return cells_over(region, 1 << shift)


def is_sampled(image: MassImage, level: int, cells: Region) -> Array:
    """Return whether each cell of a level has a sampled pixel."""
    return image.peak_table([], level, cells)[1] > 0 if level else image.source.sampled(cells)


def bin_level(image: MassImage, windows: Sequence[Shown], total: Spectrum) -> int:
    """Return the finest level at which counting noise does not drown a cell's spectrum."""
    if (total.intensity != np.rint(total.intensity)).any():
        return 0
    parts = (image.axis.channels(part) for window in windows for part in parts_of(window))
    ions = sum(np.abs(total.intensity[channels]).sum(dtype=float) for channels in parts)
    level, cells = 0, total.n_pixels
    while ions < IONS_PER_CELL * cells and cells >= 4 * _MIN_CELLS:
        level, cells = level + 1, cells // 4
    return level


def _lowest(parts: list[tuple[Array, Array]], size: int) -> tuple[Array, Array]:
    rows, keys = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    kept = np.argsort(keys, kind="stable")[:size]
    return rows[kept], keys[kept]


@checked
def peak_selections(image: MassImage, peaks: Iterable[Peak]) -> list[Selection]:
    """Return the peaks' windows or, if the image's channels have names, the names of those in them.

    Transitions and isotopes can share an m/z, and a window would add them up.

    Examples
    --------
    >>> pca(image, peak_selections(image, find_peaks(image.spectrum())))  # doctest: +SKIP
    """
    names = image.axis.names
    if names is None or len(set(names)) < len(names):
        return [peak.window for peak in peaks]
    return [names[channel] for peak in peaks for channel in image.axis.channels(peak.window)]
