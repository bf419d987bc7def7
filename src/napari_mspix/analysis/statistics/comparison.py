"""Which ions tell two ROIs apart."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from napari_mspix.analysis import kernels
from napari_mspix.engine.entries.windows import WindowSet
from napari_mspix.engine.image import MassImage, reader_for
from napari_mspix.engine.sums.scan import Normalizer, normalizer_of, pixel_norms
from napari_mspix.engine.threads import parallel, tiling
from napari_mspix.engine.tiles import Request, TileReader, divide
from napari_mspix.exports.description import describe_normalizer
from napari_mspix.exports.spreadsheets import save_rows
from napari_mspix.formats.shared.reading import PathLike
from napari_mspix.ions import IonLike, Ions, resolve, resolve_normalizer
from napari_mspix.model.arguments import Count, checked
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError, naming
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.combination import Combination
from napari_mspix.model.mz.ion import Normalize, Shown
from napari_mspix.model.progress import Progress, report, stage

#: By default, the most values (pixels times windows) that are kept of one ROI.
MAX_VALUES = 2**24


@checked
@dataclass(frozen=True, eq=False)
class Comparison:
    """Two ROIs compared, with one value in each array for each window.

    There are no p-values: neighbouring pixels are not independent measurements.

    Attributes
    ----------
    windows, mz
        What was summed for each ion, and its m/z, which is NaN for a sum or a ratio.
    mean_first, mean_second
        The means over all of each ROI's sampled pixels, of which there are `n_first` and
        `n_second`. A ratio's is that of its sums.
    auc
        The area under the ROC curve: the chance that a pixel of the first ROI is brighter than
        one of the second, a tie counting half. A ratio's is of the pixels that have its divisor.
    exact
        False if `auc` is from a random sample of the pixels.
    normalize
        What each pixel was divided by first, if anything.
    """

    windows: tuple[Shown, ...]
    mz: Array
    mean_first: Array
    mean_second: Array
    auc: Array
    n_first: int
    n_second: int
    exact: bool
    normalize: Normalize = field(default=None, kw_only=True)
    _names: tuple[str, ...] = field(default=(), kw_only=True, repr=False)

    @property
    def log2_fold_change(self) -> Array:
        """Positive where the first is higher; infinite if one mean is 0, and 0 if both are."""
        with np.errstate(divide="ignore", invalid="ignore"):
            change = np.log2(self.mean_first / self.mean_second)
        return np.where(self.mean_first == self.mean_second, 0.0, change)

    def save(self, path: PathLike, *, overwrite: bool = False) -> Path:
        """Write the table as CSV, and return its path."""
        means = (f"mean {roi}{describe_normalizer(self.normalize)}" for roi in ("first", "second"))
        header = ["m/z", "window", *means, "log2 fold change", "ROC AUC"]
        figures = (self.mean_first, self.mean_second, self.log2_fold_change, self.auc)
        columns = [self.mz.tolist(), map(str, self.windows), *(f.tolist() for f in figures)]
        if any(self._names):
            header, columns = [*header, "name"], [*columns, self._names]
        return save_rows(header, zip(*columns, strict=True), path, overwrite=overwrite)


@checked
def compare_rois(
    image: MassImage,
    first: Roi | None,
    second: Roi | None,
    windows: Ions,
    *,
    normalize: IonLike | None = None,
    max_pixels: float | None = None,
    seed: Count = 0,
    progress: Progress | None = None,
) -> Comparison:
    """Compare the sampled pixels of two ROIs in each window. None is the whole image.

    Parameters
    ----------
    windows
        As for `roi_table`.
    normalize
        What to divide each pixel by first, as for `MassImage.ion_image`.
    max_pixels
        An ROI with more pixels gives its AUC from a seeded random sample of about this many.
        The default is 2**24 divided by the number of windows. Means always use every pixel.

    Examples
    --------
    >>> image = MassImage.from_array([[[8], [4], [1], [2]]], mz=[23])
    >>> left, right = Roi.rectangle((0, 0), (0, 1)), Roi.rectangle((0, 2), (0, 3))
    >>> from napari_mspix import Window
    >>> compare_rois(image, left, right, [Window(22, 24)]).log2_fold_change.tolist()
    [2.0]
    """
    ions, normalize = resolve(image, windows), resolve_normalizer(image, normalize)
    given = tuple(ion.window for ion in ions)
    normalizer = normalizer_of(image.source.info, normalize)
    if max_pixels is None:
        max_pixels = MAX_VALUES // max(len(given), 1)
    if not max_pixels >= 1:
        raise MassImageError("max_pixels must be at least 1.")
    singles = [window for window in given if not isinstance(window, Combination)]
    combined = [window for window in given if isinstance(window, Combination)]
    how = (
        WindowSet.of(image.source.info, singles),
        normalizer,
        *reader_for(image, combined, normalize),
    )
    # The combined ions are read into the last columns.
    slots = np.argsort(np.argsort([isinstance(w, Combination) for w in given], kind="stable"))
    tables: list[_RoiValues] = []
    for name, roi, start in (("first", first, 0.0), ("second", second, 0.45)):
        reader = _RoiReader(image, roi or Roi.rectangle((0, 0), image.shape), *how)
        tables.append(
            reader.read(max_pixels, [seed, len(tables)], stage(progress, start, start + 0.45))
        )
        if not tables[-1].n_pixels:
            raise MassImageError(f"{image.path}: the {name} ROI holds no sampled pixels.")
    a, b = tables
    auc = np.empty(len(given))
    for number, slot in enumerate(slots):
        auc[number] = _auc(a.column(slot), b.column(slot))
        report(stage(progress, 0.9, 1), number + 1, len(given))
    first_mean, second_mean = (divide(t.sums[0], t.sums[1], None, np.nan)[slots] for t in tables)
    means = first_mean, second_mean
    exact = all(sum(map(len, table.rows)) == table.n_pixels for table in tables)
    mz, counts = np.array([ion.mz for ion in ions]), (a.n_pixels, b.n_pixels)
    names = tuple(ion.name * (ion.is_named and ion.name != ion.window) for ion in ions)
    return Comparison(given, mz, *means, auc, *counts, exact, normalize=normalize, _names=names)


@dataclass
class _RoiValues:
    """The sums of the `mean_parts` over all of an ROI's pixels, and the values of some pixels."""

    sums: Array
    rows: list[Array]
    n_pixels: int = 0

    def column(self, slot: int) -> Array:
        return np.concatenate([part[:, slot] for part in self.rows])


@dataclass(frozen=True)
class _RoiReader:
    """Reads single ions straight from an ROI's entries, and sums and ratios as images."""

    image: MassImage
    roi: Roi
    windows: WindowSet
    normalizer: Normalizer | None
    reader: TileReader
    combined: Request

    def read(self, limit: float, seed: list[int], progress: Progress) -> _RoiValues:
        extent, share = self.roi.extent(self.image.shape), 1.0
        bands = tiling.bands(self.image.source.info, extent)
        if extent.size > limit:
            share = limit / max(sum(parallel.imap(self._count, bands, stage(progress, 0, 0.2))), 1)
            progress = stage(progress, 0.2, 1)
        whole = _RoiValues(np.zeros((2, len(self.windows) + self.combined.depth)), [])
        for part in parallel.imap(lambda band: self._band(band, share, seed), bands, progress):
            whole.sums += part.sums
            whole.rows += part.rows
            whole.n_pixels += part.n_pixels
        return whole

    def _count(self, band: Region) -> int:
        sampled = self.image.source.sampled
        return sum(int(np.count_nonzero(mask & sampled(at))) for at, mask in self.roi.pieces(band))

    def _band(self, band: Region, share: float, seed: list[int]) -> _RoiValues:
        table = _RoiValues(np.zeros((2, len(self.windows) + self.combined.depth)), [])
        random = np.random.default_rng([*seed, band.top])
        for region, mask in self.roi.pieces(band):
            inside = mask & self.image.source.sampled(region)
            chosen = np.flatnonzero(inside)
            table.n_pixels += len(chosen)
            table.sums[1, : len(self.windows)] += len(chosen)
            if share < 1:
                size = int(len(chosen) * share + random.random())
                chosen = random.choice(chosen, size, replace=False)
            # Row 0 adds up the pixels that are not kept one by one.
            destinations = inside.astype(np.int32) - 1
            destinations.flat[chosen] = np.arange(1, len(chosen) + 1)
            rows = self._gather(region, destinations, len(chosen) + 1)
            table.sums[0, : len(self.windows)] += rows.sum(axis=0)
            if self.combined.depth:
                parts = self._combine(region, destinations, len(rows))
                table.sums[:, len(self.windows) :] += parts.sum(axis=1)
                rows = np.hstack([rows, divide(parts[0], parts[1], otherwise=np.nan)])
            table.rows.append(rows[1:])
        return table

    def _gather(self, region: Region, destinations: Array, n_rows: int) -> Array:
        source, windows, by = self.image.source, self.windows, self.normalizer
        out, divisors = np.zeros((n_rows, len(windows) + 1)), np.ones(n_rows)
        blocks = source.blocks(region, windows.channels if by is None else None) if windows else ()
        for block in blocks:
            places = np.ascontiguousarray(destinations[block.region.within(region)])
            with naming(source.info.path):
                norms = np.ones(places.shape) if by is None else pixel_norms(block, source.info, by)
                entries = windows.label(block).arrays
                for slots in windows.slots:
                    arguments = (windows.n_labels, windows.covered.start, slots, places, norms)
                    kernels.gather_pixels(*entries, *arguments, out, divisors)
        return np.asarray(out[:, :-1] / divisors[:, None])

    def _combine(self, region: Region, destinations: Array, n_rows: int) -> Array:
        out = np.zeros((2, n_rows, self.combined.depth))
        for tile in region.tiles(*self.reader.tile_shape(self.combined)):
            places = destinations[tile.within(region)]
            for own, values in zip(out, self.reader.mean_parts(self.combined, tile), strict=True):
                own[0] += values[places == 0].sum(axis=0)
                own[places[places > 0]] = values[places > 0]
        return out


def _auc(first: Array, second: Array) -> float:
    first, second = (np.sort(values[~np.isnan(values)]) for values in (first, second))
    if not (len(first) and len(second)):
        return np.nan
    doubled = np.searchsorted(second, first, "left") + np.searchsorted(second, first, "right")
    return int(doubled.sum()) / (2 * len(first) * len(second))
