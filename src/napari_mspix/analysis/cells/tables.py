"""Each cell's size, place and mean of each ion."""

import os
from typing import Any

import numpy as np

from napari_mspix.analysis.alignment import Alignment
from napari_mspix.analysis.amounts.curves import statuses
from napari_mspix.analysis.cells import outlines
from napari_mspix.analysis.cells.masks import mask_of, wrong_shape
from napari_mspix.analysis.cells.overlaps import PlacedMask
from napari_mspix.analysis.cells.spillover import Spillover, unmix
from napari_mspix.analysis.statistics.roi_tables import misplaced, without_values
from napari_mspix.chemistry.vocabulary import marker_targets
from napari_mspix.engine.image import MassImage, doubts_about, reader_for
from napari_mspix.engine.threads import parallel
from napari_mspix.engine.tiles import divide
from napari_mspix.exports.description import curve_notes, describe_normalizer, some_of
from napari_mspix.exports.geojson import read_features
from napari_mspix.formats.anndata.cells import CELL_COLUMNS
from napari_mspix.formats.shared.reading import as_path
from napari_mspix.ions import IonLike, Ions, resolve, resolve_normalizer
from napari_mspix.model.arguments import checked
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.coverage import unmeasured
from napari_mspix.model.data_frames import DataFrame
from napari_mspix.model.errors import MassImageError, overheard_warnings, warn
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.mz.combination import Combination, is_ratio, line_of, parts_of
from napari_mspix.model.mz.ion import Ion, Normalize, Selection, Shown, distinct_names
from napari_mspix.model.progress import Progress, stage

#: The most cells times ions. They take 4 GiB.
MAX_VALUES = 2**29
#: A mask of one label is searched for separate pieces up to this many pixels.
_MOST_SEARCHED = 2**26


@checked
def cell_table(
    image: MassImage,
    labels: Any,
    windows: Ions | None = None,
    alignment: Alignment | None = None,
    normalize: IonLike | None = None,
    *,
    spillover: Any = None,
    progress: Progress | None = None,
) -> DataFrame:
    """Return a row for each label in each section that it touches, from one pass over the data.

    The columns are ``section``, ``label``, ``n_pixels``, ``area_um2``, the centroid's ``row`` and
    ``column`` in the pixels of the image or study, and then each ion's mean under its name. Only
    sampled pixels count towards the size and the means. A mean is NaN where the cell has none, or
    its section did not measure the ion. A ratio is that of the cell's two sums.

    `save_table` writes it as CSV, xlsx or AnnData, with any warnings.

    Parameters
    ----------
    labels
        An array, which may be lazy, or a TIFF, PNG or ``.npy`` file; 0 is no cell. For a study, it
        covers the whole study, or is a dict with the mask of each section. QuPath's cells may be
        given as GeoJSON, and are numbered in the order of the file.
    windows
        As for `roi_table`. None is every named channel.
    alignment
        That of the picture in whose pixels the labels are. A pixel of the mass image then counts
        by the exact area of it that the cell covers, and ``n_pixels`` has fractions.
    normalize
        As for `MassImage.ion_image`. Each pixel is normalised first.
    spillover
        A CSV file or a data frame, with a row for each metal and a column for each channel. Each
        cell's means are corrected by non-negative least squares.

    Examples
    --------
    >>> cells = cell_table(remove_hot_pixels(image), "mask.tiff")  # doctest: +SKIP
    """
    import pandas as pd  # it is slow to import

    sections, mask = image.source.info.sections, _placed(image, labels, alignment)
    matrix = None if spillover is None else Spillover.of(spillover)
    with overheard_warnings() as doubts:
        ions = resolve(image, _named_channels(image) if windows is None else windows)
        by = resolve_normalizer(image, normalize)
    shown, notes = [ion.window for ion in ions], list[str]()
    read = shown if matrix is None else _channels_for(image, matrix, shown, by)
    near = [mask.labels_near(section.region) for section in sections]
    if alignment is not None and alignment.section is not None:  # its margin may reach others
        near = [
            own[: None if s.name == alignment.section else 0]
            for s, own in zip(sections, near, strict=True)
        ]
    places = np.repeat(np.arange(len(sections)), [len(own) for own in near])
    if len(places) * max(len(read), len(shown)) > MAX_VALUES:
        raise MassImageError(
            f"{image.path}: {len(places):,} cells by {len(read):,} ions are more than "
            f"{MAX_VALUES:,} values; ask for fewer ions at a time."
        )
    share = 0.9 if matrix is None else 0.6
    sizes, means = _measure(image, mask, near, read, by, stage(progress, 0, share))
    numbers = np.concatenate(near)
    if not (is_inside := sizes[:, 1] > 0).all():
        places, numbers, sizes, means = (x[is_inside] for x in (places, numbers, sizes, means))
    starts = places.searchsorted(np.arange(len(sections) + 1))
    if matrix is not None:
        means, notes = _corrected(image, matrix, means, starts, ions, stage(progress, share, 0.9))
    lacking, lacks = without_values(image.source.info, ions, by)
    for start, stop, own in zip(starts, starts[1:], lacking, strict=False):
        means[start:stop, own] = np.nan
    notes = [*misplaced(image, ions, stage(progress, 0.9, 1)), *lacks, *notes, *curve_notes(ions)]
    if alignment and (alignment.path or alignment.mass_points) and len(np.unique(places)) > 1:
        notes.append(
            "the mask reaches several sections, but a picture shows one; keep only the rows of "
            "that, or give the alignment its section."
        )
    notes += _doubts(mask, numbers, sizes[:, 0])
    bare = [own.name for own, count in zip(sections, np.diff(starts), strict=True) if not count]
    notes += [f"the mask has no cell in {some_of(bare)}."] * bool(
        bare and len(numbers) and not (alignment and alignment.section)
    )

    names = distinct_names(ions, CELL_COLUMNS)
    areas = np.array([np.prod(section.pixel_size_um or np.nan) for section in sections])
    facts = (
        pd.Series([section.name for section in sections]).array.take(places),
        numbers.astype(np.uint64 if numbers.dtype == np.uint64 else np.int64),
        sizes[:, 0].astype(np.int64 if mask.matrix is None else float),
        sizes[:, 0] * areas[places],
        *(sizes[:, 2:] / sizes[:, 1:2]).T,
    )
    table = pd.DataFrame(means, columns=names, copy=False)
    for place, (name, values) in enumerate(zip(CELL_COLUMNS, facts, strict=True)):
        table.insert(place, name, values)
    lines = {name: line for name, own in zip(names, shown, strict=True) if (line := line_of(own))}
    for name, line in lines.items():
        table[f"{name} status"] = statuses(table[name].to_numpy(), line)
    table.attrs = {
        "quantity": f"intensity{describe_normalizer(by)}",
        "notes": notes,
        "warnings": [*doubts_about(image), *doubts],
        "mz": {name: ion.mz for name, ion in zip(names, ions, strict=True)},
        "ratios": [name for name, own in zip(names, shown, strict=True) if is_ratio(own)],
        "units": {name: line.unit for name, line in lines.items()},
        "pixel_size_um": image.pixel_size_um,
        "recipe": [*map(str, image.recipe), *([describe_correction(matrix)] if matrix else [])],
    }
    for note in notes:
        warn(image.path, note)
    stage(progress, 0, 1)(1)
    return table


def describe_correction(spillover: Spillover) -> str:
    return (
        f"Each cell's means were corrected for spillover by non-negative least squares, with a "
        f"matrix of {len(spillover.metals)} metals ({spillover.name})."
    )


def _placed(image: MassImage, labels: Any, alignment: Alignment | None) -> PlacedMask:
    if alignment is not None and alignment.section not in (None, *image.sections):
        raise MassImageError(f"{image.path}: it has no section {alignment.section!r}.")
    if (
        isinstance(labels, str | os.PathLike)
        and as_path(labels).suffix.lower() in outlines.SUFFIXES
    ):
        features = read_features(as_path(labels), None if alignment is None else alignment.affine)
        cells = [own for own in features if own.is_cell] or features
        box = image.sections.get(str(alignment and alignment.section), Region.whole(image.shape))
        return PlacedMask(
            *outlines.drawn_cells(outlines.numbered(as_path(labels), cells, box), labels)
        )
    mask = mask_of(image, labels)
    if alignment is not None and isinstance(labels, dict):
        raise MassImageError(
            "An alignment is of one picture; give the one mask that was made on it."
        )
    if alignment is None and tuple(mask.shape) != image.shape:
        origin = image.path if hasattr(labels, "shape") else labels
        raise MassImageError(f"{origin}: {wrong_shape(image, mask.shape)}")
    return PlacedMask(mask, None if alignment is None else alignment.affine)


def _named_channels(image: MassImage) -> list[Any]:
    if not (found := [*(image.axis.names or marker_targets(image.source.info))]):
        raise MassImageError(
            f"{image.path}: its channels have no names, so say which ions to measure: give "
            "windows, such as a mass list or the result of find_peaks."
        )
    return found


def _measure(
    image: MassImage,
    mask: PlacedMask,
    near: list[Array],
    windows: list[Shown],
    by: Normalize,
    progress: Progress,
) -> tuple[Array, Array]:
    """Return each label's sampled area and then its `Overlap.moments`; and its means."""
    (reader, request), sections = reader_for(image, windows, by), image.source.info.sections
    ratios, depth = np.flatnonzero([is_ratio(window) for window in windows]), len(windows)
    shape = mask.tile_shape(reader.tile_shape(request), max(depth, 1))
    starts = np.cumsum([0, *map(len, near)])
    tiles = [
        (number, own.shifted(section.region.top, section.region.left))
        for number, section in enumerate(sections)
        for own in Region.whole(section.region.shape).tiles(*shape)
        if len(near[number])
    ]

    def values_in(tile: Region) -> Array:
        if not len(ratios):
            return reader.read(request, tile) if depth else np.empty((*tile.shape, 0))
        above, below = reader.mean_parts(request, tile)
        return np.dstack([above, below[..., ratios]])

    def add_up(task: tuple[int, Region]) -> list[tuple[Array, Array, Array]]:
        (number, tile), found, values = task, [], None
        for labels, areas, moments in mask.overlaps(tile):
            if values is None:
                values = np.ascontiguousarray(values_in(tile), float).reshape(tile.size, -1)
                sampled = image.source.sampled(tile).ravel()
            areas.data *= sampled[areas.indices]
            inside = np.flatnonzero(moments[:, 0])
            rows = starts[number] + near[number].searchsorted(labels[inside])
            own = np.column_stack([areas.sum(axis=1), moments])[inside]
            found.append(
                (rows, own, (areas if len(inside) == len(labels) else areas[inside]) @ values)
            )
        return found

    sizes, sums = np.zeros((starts[-1], 4)), np.zeros((starts[-1], depth + len(ratios)))
    for parts in parallel.imap(add_up, tiles, progress):
        for rows, own, part in parts:
            sizes[rows] += own
            sums[rows] += part
    sums /= np.where(sizes[:, :1] > 0, sizes[:, :1], np.nan)
    sums[:, ratios] = divide(sums[:, ratios], sums[:, depth:], otherwise=np.nan)
    return sizes, sums[:, :depth]


def _channels_for(
    image: MassImage, spillover: Spillover, shown: list[Shown], by: Normalize
) -> list[Shown]:
    """Return all channels, since those that were not asked for spill into those that were."""
    if not (names := image.axis.names) or image.source.info.own_mz:
        raise MassImageError(
            f"{image.path}: spillover is between named channels of metals, and it has none; "
            "leave the matrix out."
        )
    if any(map(line_of, shown)):
        raise MassImageError(
            "The standards were not corrected for spillover, so their curve does not hold for "
            "corrected cells; leave out the matrix, or take the plain ion."
        )
    if by is not None and any(map(is_ratio, shown)):
        raise MassImageError(
            "With spillover, ratios and normalised ions need a table each; turn normalisation off."
        )
    solved = [spillover.among(image.axis, np.flatnonzero(own).tolist()) for own in _measured(image)]
    if not any(gives.any() for _, gives, _ in solved):
        raise MassImageError(
            f"{spillover.name}: none of its metals ({', '.join(spillover.metals[:5])}) is among "
            f"the channels of {image.path.name} ({', '.join(names[:5])})."
        )
    return list(names)


def _measured(image: MassImage) -> Array:
    return ~unmeasured(image.source.info, image.axis.names or ())


def _corrected(
    image: MassImage,
    spillover: Spillover,
    means: Array,
    starts: Array,
    ions: list[Ion],
    progress: Progress,
) -> tuple[Array, list[str]]:
    """Take the means of all channels to those of some ions, and say what was left as it was."""
    axis, names = image.axis, image.axis.names or ()
    alone, silent = np.zeros((2, len(axis)), bool)
    for number, measured in enumerate(_measured(image)):
        used = np.flatnonzero(measured)
        matrix, gives, takes = spillover.among(axis, used.tolist())
        alone[used[~takes]], silent[used[takes & ~gives]] = True, True
        part = stage(progress, *(starts[number : number + 2] / max(len(means), 1)))
        if gives.any():
            own = means[starts[number] : starts[number + 1]]
            unmix(own, used[takes], matrix[np.ix_(takes, takes)], part)
    notes = [
        text.format(", ".join(names[n] for n in np.flatnonzero(some)))
        for some, text in (
            (alone, "the spillover matrix does not have {}, which were left as measured."),
            (silent, "the spillover matrix has no row for {}, so what those spill was left in."),
        )
        if some.any()
    ]
    if [ion.window for ion in ions] == list(names):
        return means, notes

    def total(parts: tuple[Selection, ...]) -> Array:
        channels = sorted({n for part in parts for n in axis.channels(part)})
        return np.asarray(means[:, channels].sum(axis=1))

    found = np.empty((len(means), len(ions)))
    for column, window in zip(found.T, (ion.window for ion in ions), strict=True):
        if isinstance(window, Combination) and window.divisors:
            column[:] = divide(total(window.terms), total(window.divisors), otherwise=np.nan)
        else:
            column[:] = total(parts_of(window))
    return found, notes


def _doubts(mask: PlacedMask, labels: Array, sizes: Array) -> list[str]:
    if not len(labels):
        way = "" if mask.matrix is None else "; check its alignment"
        return [f"no label of the mask lies on the image{way}."]
    notes = []
    if count := int((sizes == 0).sum()):
        notes.append(f"cells that lie on no measured pixel ({count:,}) have no means.")
    rows, columns = mask.labels.shape
    if labels.min() == labels.max() and rows * columns <= _MOST_SEARCHED:
        from scipy import ndimage

        inside = np.asarray(mask.labels[:rows, :columns]) == labels[0]
        if (count := ndimage.label(inside, np.ones((3, 3)))[1]) > len(labels):
            notes.append(
                f"the mask's {count:,} separate pieces all have one label, and so count as one "
                "cell; number them first, as skimage.measure.label does."
            )
    return notes
