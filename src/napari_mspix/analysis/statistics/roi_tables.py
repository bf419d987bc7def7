"""Each ion's figures in each ROI of each section."""

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from napari_mspix.analysis.amounts.curves import amount_columns, signal_attrs
from napari_mspix.compiler import kernel
from napari_mspix.engine.image import MassImage, doubts_about, reader_for
from napari_mspix.engine.threads import parallel
from napari_mspix.engine.tiles import Request, TileReader, divide
from napari_mspix.exports.description import curve_notes, describe_normalizer, some_of
from napari_mspix.ions import IonLike, Ions, resolve, resolve_normalizer
from napari_mspix.model.arguments import checked
from napari_mspix.model.arrays import Array, frozen
from napari_mspix.model.data.coverage import unmeasured
from napari_mspix.model.data.facts import Section
from napari_mspix.model.data.source import ImageInfo
from napari_mspix.model.data_frames import DataFrame
from napari_mspix.model.errors import overheard_warnings, warn
from napari_mspix.model.geometry.partition import Partition, Rois, partitioned, rois_by_name
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.combination import is_ratio, line_of, parts_of
from napari_mspix.model.mz.ion import PIXEL_NORMALIZERS, Ion, Normalize, Shown, window_columns
from napari_mspix.model.mz.window import Window
from napari_mspix.model.progress import Progress, stage
from napari_mspix.processing.offsets import misplacement

WHOLE = "whole section"
#: The rows of a summary of some pixels, which has a column for each ion.
_SUM, _SQUARES, _MAX, _DETECTED = range(4)
_FIGURES = ("mean", "sd", "sum", "max", "detected")
#: Counts that most pixels lack average less than this in the others. A threshold leaves more.
_FEW_COUNTS = 3


@checked
def roi_table(
    image: MassImage,
    rois: Rois,
    windows: Ions,
    normalize: IonLike | None = None,
    *,
    empty_rows: bool = True,
    progress: Progress | None = None,
) -> DataFrame:
    """Return a row for each section, ROI and window, in that order, from one pass over the data.

    The columns are ``section``, ``roi``, ``name``, ``mz``, ``n_pixels``, ``area_um2``, ``mean``,
    ``sd`` (over n - 1), ``sum``, ``max`` and ``detected``, the share of pixels above zero. Only
    sampled pixels count. Where there are none, the sum is 0 and the other figures are NaN.
    Last come ``window``, which says what was summed, and its ends, ``low`` and ``high``. Those are
    NaN for a named channel, a sum or a ratio.

    A ratio's mean is the ratio of its two sums, and it has no sum. An ion that a section did not
    measure has no figures there. Warnings are kept in ``attrs``, and `save_table` writes them.
    With a `Curve.ion`, the figures are in its unit, and the columns of `Curve.quantify` follow.

    Parameters
    ----------
    rois
        A dict by name, `Segments`, or an array of labels in which 0 is no ROI; all in the pixels
        of the image or study. None is whole sections.
    windows
        Windows, peaks, the targets of a mass list, or typed ions; in a dict, by your own names.
    normalize
        As for `MassImage.ion_image`. Each pixel is normalised first.
    empty_rows
        False leaves out the rows of an ROI in the sections where it has no pixel.

    Examples
    --------
    >>> roi_table(study, {"cortex": cortex}, read_mass_list("lipids.csv"))  # doctest: +SKIP
    """
    return RoiFigures.checked(image, rois, windows, normalize, progress).table(empty_rows)


@dataclass(frozen=True, eq=False)
class RoiFigures:
    """What a `roi_table` says, for only those ROIs that have pixels in each section.

    Attributes
    ----------
    places, counts
        For each of those: the numbers of the section and the ROI, and its pixels.
    figures
        The columns from ``mean`` to ``detected``, as (5, places, ions).
    attrs
        Those of the table: its ``notes`` say what bears on comparing its rows, and its ``warnings``
        what reading the files and the ions gave.
    """

    sections: Sequence[Section]
    rois: list[str]
    ions: list[Ion]
    places: Array
    counts: Array
    figures: Array
    attrs: dict[str, Any]

    @classmethod
    def read(
        cls,
        image: MassImage,
        rois: Rois,
        windows: Ions,
        normalize: IonLike | None = None,
        progress: Progress | None = None,
    ) -> Self:
        """Read the figures. The notes are not yet given as warnings."""
        named, info = None if rois is None else rois_by_name(rois), image.source.info
        with overheard_warnings() as doubts:
            ions, by = resolve(image, windows), resolve_normalizer(image, normalize)
        shown = [ion.window for ion in ions]
        places, counts, summary = _measure(image, named, shown, by, progress)
        figures, notes = _figures(summary[..., : len(ions)], counts[:, None]), []
        ratios = [number for number, window in enumerate(shown) if is_ratio(window)]
        if ratios:
            sides = np.split(summary[..., len(ions) :], 4, axis=2)
            figures[..., ratios] = _ratio_figures(summary[..., ratios], sides, counts[:, None])
            if cut := [
                ions[ratios[n]].name for n in _thresholded(summary[..., ratios], *sides[:2])
            ]:
                notes.append(
                    f"the divisor of {some_of(cut)} is missing from most pixels of some ROIs. If "
                    "it fell below a threshold there, the ratio is too high."
                )
        lacking, lacks = without_values(info, ions, by)
        figures[:, lacking[places[:, 0]]] = np.nan
        notes += lacks
        notes += curve_notes(ions)
        attrs = {"quantity": f"intensity{describe_normalizer(by)}", "notes": notes}
        attrs |= signal_attrs(info, shown)
        attrs["warnings"] = [*doubts_about(image), *doubts]
        names = [WHOLE] if named is None else list(map(str, named))
        return cls(info.sections, names, ions, places, counts, figures, attrs)

    @classmethod
    def checked(
        cls,
        image: MassImage,
        rois: Rois,
        windows: Ions,
        normalize: IonLike | None,
        progress: Progress | None,
    ) -> Self:
        """Read the figures, and warn of what makes those of two sections hard to compare."""
        share = 0.6 if image.source.info.is_study else 1
        found = cls.read(image, rois, windows, normalize, stage(progress, 0, share))
        apart = misplaced(image, found.ions, last := stage(progress, share, 1))
        last(1)
        for note in (notes := [*apart, *found.attrs["notes"]]):
            warn(image.path, note)
        return replace(found, attrs=found.attrs | {"notes": notes})

    def table(self, empty_rows: bool = True, only: Collection[object] | None = None) -> DataFrame:
        """Return the rows of all ROIs, or `only` of those with some names."""
        import pandas as pd  # it is slow to import

        chosen = np.flatnonzero([only is None or name in only for name in self.rois])
        kept = np.isin(self.places[:, 1], chosen)
        places, counts, rows = self.places[kept], self.counts[kept], np.arange(kept.sum())
        if empty_rows:
            rows = places[:, 0] * len(chosen) + chosen.searchsorted(places[:, 1])
            places = np.dstack(
                np.meshgrid(range(len(self.sections)), chosen, indexing="ij")
            ).reshape(-1, 2)
            counts = np.zeros(len(places), np.int64)
            counts[rows] = self.counts[kept]
        depth, used = len(self.ions), window_columns(self.ions)
        areas = np.array([np.prod(section.pixel_size_um or np.nan) for section in self.sections])

        def by_place(names: Sequence[str], numbers: Array) -> Any:
            return pd.Series(names, dtype=None if names else object).array.take(
                numbers.repeat(depth)
            )

        def by_ion(values: list[Any], dtype: type | None = None) -> Any:
            each = np.tile(np.arange(depth), len(places))
            return pd.Series(values, dtype=dtype if values else dtype or object).array.take(each)

        def figure(name: str, values: Array) -> Array:
            column = np.full((len(places), depth), 0.0 if name == "sum" else np.nan)
            column[rows] = values[kept]
            return column.ravel()

        columns = {
            "section": by_place([section.name for section in self.sections], places[:, 0]),
            "roi": by_place(self.rois, places[:, 1]),
            "name": by_ion([ion.name for ion in self.ions]),
            "mz": by_ion([ion.mz for ion in self.ions], float),
            "n_pixels": counts.repeat(depth),
            "area_um2": (counts * areas[places[:, 0]]).repeat(depth),
            **{name: figure(name, own) for name, own in zip(_FIGURES, self.figures, strict=True)},
            "window": by_ion(used.pop("window")),
            **{end: by_ion(values, float) for end, values in used.items()},
        }
        table = pd.DataFrame(columns, copy=False)
        if any(lines := [line_of(ion.window) for ion in self.ions]):
            table = table.assign(**amount_columns(table, table["mean"], lines))
        table.attrs = self.attrs
        return table


def without_values(info: ImageInfo, ions: Sequence[Ion], by: Normalize) -> tuple[Array, list[str]]:
    """Return where an ion or its normaliser was not measured, as (sections, ions), and a note."""
    lacking = unmeasured(info, shown := [ion.window for ion in ions])
    if by is not None and by not in PIXEL_NORMALIZERS:
        lacking |= unmeasured(info, [by]) & np.array([not is_ratio(own) for own in shown], bool)
    names = [ion.name for ion, own in zip(ions, lacking.T, strict=True) if own.any()]
    note = f"ions have no value where they were not measured, or removed ({some_of(names)})."
    return lacking, [note] * bool(names)


def misplaced(image: MassImage, ions: Sequence[Ion], progress: Progress) -> list[str]:
    """Return a note if the sections' masses lie too far apart for these ions' windows."""
    parts = [part for ion in ions for part in parts_of(ion.window)]
    ranges = [part for part in parts if isinstance(part, Window)]
    return [*filter(None, [misplacement(image, ranges, progress)])]


def _figures(summary: Array, n: Array) -> Array:
    total, squares, largest, detected = np.moveaxis(summary, 1, 0)
    spread = np.sqrt(squares / np.where(n > 1, n - 1, np.nan))
    return np.array([total / n, spread, total, largest, detected / n])


def _ratio_figures(own: Array, sides: list[Array], n: Array) -> Array:
    """Take the summaries of the columns that `_columns` makes. The spread is of the pixels'."""
    above, below, zeroed, has = sides
    total, count = zeroed[:, _SUM], np.where(has[:, _SUM] > 0, has[:, _SUM], np.nan)
    squares = np.maximum(zeroed[:, _SQUARES] - total**2 * (1 / count - 1 / n), 0)
    mean = divide(above[:, _SUM], below[:, _SUM], otherwise=np.nan)
    spread = np.sqrt(squares / np.where(count > 1, count - 1, np.nan))
    largest = np.where(count > 0, own[:, _MAX], np.nan)
    return np.array([mean, spread, np.nan * mean, largest, own[:, _DETECTED] / n])


def _thresholded(own: Array, above: Array, below: Array) -> Array:
    """Return the ratios whose divisor is missing from most pixels, and is no mere count."""
    total, is_rare = below[:, _SUM], 2 * own[:, _DETECTED] < above[:, _DETECTED]
    is_count = (total == np.rint(total)) & (total <= _FEW_COUNTS * below[:, _DETECTED])
    return np.flatnonzero((is_rare & ~is_count).any(axis=0))


def _columns(reader: TileReader, request: Request, box: Region) -> Array:
    """Return each pixel's values, in which a ratio without a divisor is -inf.

    After them come the ratios' numerators, their divisors, they themselves with zero for none, and
    whether there is one.
    """
    if not (are_ratios := np.isnan(request.undivided)).any():
        return reader.read(request, box)
    above, below = reader.mean_parts(request, box)
    sides = above[..., are_ratios], below[..., are_ratios]
    return np.dstack([divide(above, below, None, -np.inf), *sides, divide(*sides), sides[1] != 0])


def _measure(
    image: MassImage,
    rois: Mapping[str, Roi] | None,
    windows: list[Shown],
    normalize: Normalize,
    progress: Progress | None,
) -> tuple[Array, Array, Array]:
    """Return the places and counts of `RoiFigures`, and summaries as (places, 4, `_columns`)."""
    (reader, request), sections = reader_for(image, windows, normalize), image.source.info.sections
    groups = [(np.zeros(1, int), None)] if rois is None else partitioned(rois)
    extents = [Region.whole(image.shape) if g is None else g.extent(image.shape) for _, g in groups]
    n_rois, depth = 1 if rois is None else len(rois), len(windows) + 4 * sum(map(is_ratio, windows))

    def tiles() -> Iterator[tuple[int, Region]]:
        shape = reader.tile_shape(request)
        for number, region in enumerate(section.region for section in sections):
            for own in Region.whole(region.shape).tiles(*shape):
                tile = own.shifted(region.top, region.left)
                if any((extent & tile).size for extent in extents):
                    yield number, tile

    def summarise(task: tuple[int, Region]) -> list[tuple[int, Array, Array, Array]]:
        section, tile = task
        members, box, sampled = [], Region(0, 0, 0, 0), image.source.sampled(tile)
        for (places, group), extent in zip(groups, extents, strict=True):
            if (part := extent & tile).size:
                inside, numbers = sampled[part.within(tile)], None
                if isinstance(group, Partition):
                    inside = inside & ((numbers := group.numbers(part)) >= 0)
                elif group is not None:
                    inside = inside & group.mask(part)
                if inside.any():
                    members.append((places, part, inside, numbers))
                    box |= part
        if not members:
            return []
        values = frozen(_columns(reader, request, box).reshape(box.size, -1)) if windows else None
        found = []
        for places, part, inside, numbers in members:
            rows, columns = np.nonzero(inside)
            pixels = (rows + part.top - box.top) * box.shape[1] + columns + part.left - box.left
            sizes = np.array([len(pixels)])
            if numbers is not None:
                sizes = np.bincount(numbers := numbers[inside])
                pixels = _sorted_by(pixels, numbers, sizes.cumsum() - sizes)
                places, sizes = places[np.flatnonzero(sizes)], sizes[sizes > 0]
            own = np.zeros((len(sizes), 4, depth))
            if values is not None:
                _summarise(values, pixels, sizes, own)
            found.append((section, places, sizes, own))
        return found

    found = [(np.empty((0, 2), int), np.empty(0, np.int64), np.empty((0, 4, depth)))]
    parts = itertools.chain.from_iterable(parallel.imap(summarise, list(tiles()), progress))
    for section, some in itertools.groupby(parts, lambda part: part[0]):
        counts, summary = np.zeros(n_rois, np.int64), np.zeros((n_rois, 4, depth))
        for _, places, sizes, own in some:
            _merge(summary, counts, places, sizes, own)
        used = np.flatnonzero(counts)
        found.append((np.column_stack([0 * used + section, used]), counts[used], summary[used]))
    places, counts, summary = map(np.concatenate, zip(*found, strict=True))
    return places, counts, summary


@kernel
def _merge(totals: Array, counts: Array, places: Array, sizes: Array, parts: Array) -> None:
    """Add the summaries of further pixels to those at `places`, by Chan's update."""
    for number, place in enumerate(places):
        total, part, before, added = totals[place], parts[number], counts[place], sizes[number]
        for ion in range(total.shape[1]):
            if before:
                step = part[_SUM, ion] / added - total[_SUM, ion] / before
                total[_SQUARES, ion] += step * step * (before / (before + added) * added)
            if not before or part[_MAX, ion] > total[_MAX, ion]:
                total[_MAX, ion] = part[_MAX, ion]
            for row in (_SUM, _SQUARES, _DETECTED):
                total[row, ion] += part[row, ion]
        counts[place] += added


@kernel
def _sorted_by(pixels: Array, numbers: Array, starts: Array) -> Array:
    """Sort by counting, which costs the same for any number of labels. `starts` is used up."""
    out = np.empty(len(pixels), np.int64)
    for place, number in enumerate(numbers):
        out[starts[number]] = pixels[place]
        starts[number] += 1
    return out


@kernel
def _summarise(values: Array, pixels: Array, sizes: Array, out: Array) -> None:
    """Summarise runs of `pixels`, which are rows of `values`. Squares are about the mean."""
    first, steps, stop = np.zeros(values.shape[1]), np.zeros(values.shape[1]), 0
    for number, size in enumerate(sizes):
        own, start, stop = out[number], stop, stop + size
        total, squares, largest, detected = own[_SUM], own[_SQUARES], own[_MAX], own[_DETECTED]
        # Distances from the first pixel keep their digits, where plain squares would cancel.
        for ion in range(len(steps)):
            first[ion] = largest[ion] = values[pixels[start], ion]
            steps[ion] = 0
        for pixel in pixels[start:stop]:
            row = values[pixel]
            for ion in range(len(row)):
                value = np.float64(row[ion])
                step = value - first[ion]
                total[ion] += value
                steps[ion] += step
                squares[ion] += step * step
                largest[ion] = max(largest[ion], value)
                detected[ion] += value > 0
        for ion in range(len(steps)):
            squares[ion] = max(squares[ion] - steps[ion] ** 2 / size, 0.0)
