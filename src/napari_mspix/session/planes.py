"""What layers show of an image: ions, mass errors, components and segments, as pyramids."""

import time
import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from napari_mspix import analysis
from napari_mspix.analysis.decomposition.classes import Classes
from napari_mspix.engine.fading import bright_ratios
from napari_mspix.engine.image import MassImage, reader_for
from napari_mspix.engine.levels import read_levels
from napari_mspix.engine.smoothing import reach, read_smoothed, smoothed_levels
from napari_mspix.engine.sums import scan
from napari_mspix.engine.tiles import to_means
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.coverage import blanked
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.grids import nearest_level
from napari_mspix.model.geometry.region import Region, level_shape
from napari_mspix.model.mz.line import Line
from napari_mspix.model.mz.spectrum import Spectrum
from napari_mspix.model.progress import Progress, report, stage
from napari_mspix.session.pyramid import MAX_VIEW_CELLS, Pyramid, Read, ready_levels
from napari_mspix.work.document import Document, IonImage, MassError
from napari_mspix.work.sources import Sources

_PIECE_PIXELS = 2**22
#: When the first sketch comes, the pause after each, and the least wait left that is worth one.
FIRST_SKETCH_SECONDS, SKETCH_PAUSE_SECONDS, SKETCH_WORTH_SECONDS = 0.03, 0.3, 0.2

_gaps: "weakref.WeakKeyDictionary[MassImage, list[Array] | None]" = weakref.WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Plane:
    """The pixels of one layer.

    Attributes
    ----------
    name
        What the layer is called unless the user renames it.
    ion, spectrum
        The ion that it shows, or a component's loadings.
    n_labels
        For labels: how many there are, or 0 if that is not known.
    volume
        While a stack's planes are shown: the ion in each of them, and the level of that.
    divisor
        For a ratio that fades: what it is divided by.
    line
        For amounts: the standard curve that made them of the `ion`.
    """

    pyramid: Pyramid
    name: str
    ion: IonImage | None = None
    spectrum: Spectrum | None = None
    n_labels: int | None = None
    volume: tuple[Array, int] | None = None
    divisor: "Plane | None" = None
    line: Line | None = None


def ion_plane(
    image: MassImage,
    ion: IonImage,
    progress: Progress | None = None,
    show: Callable[[Plane], None] | None = None,
    sigma: float = 0.0,
) -> Plane:
    """Compute an ion image's coarse levels. If that is slow, `show` gets sketches meanwhile.

    It is drawn under a Gaussian of `sigma` pixels, but any other caller gets its exact values.
    """
    levels, start = ready_levels(image.shape), time.monotonic()
    due, gaps = FIRST_SKETCH_SECONDS, _unsampled(image)
    exact = (
        image.tic if ion.window is None else partial(image.ion_image, ion.window, 0, ion.normalize)
    )

    def plane(ready: list[Array], rows_read: int | None = None) -> Plane:
        floats = [
            _as_shown(image, ion, level, Region.whole(values.shape), values)
            for level, values in zip(levels, ready, strict=True)
        ]
        read = partial(_read_ion, image, ion)
        smoothed = partial(_read_smoothed, image, ion, sigma) if sigma else None
        pyramid = Pyramid(image.shape, floats, read, gaps, exact, rows_read, smoothed)
        return Plane(pyramid, ion_name(image, ion), ion)

    def watch(rows: int, so_far: Callable[[], list[Array]]) -> None:
        nonlocal due
        spent = time.monotonic() - start
        if (
            show is not None
            and spent >= due
            and spent * (image.shape[0] / rows - 1) >= SKETCH_WORTH_SECONDS
        ):
            ready = [np.zeros(level_shape(image.shape, level)) for level in levels]
            for whole, top in zip(ready, so_far(), strict=True):
                whole[: len(top)] = top
            show(plane(ready, rows))
            due = time.monotonic() - start + SKETCH_PAUSE_SECONDS

    if reach(sigma, levels[0]):
        return plane([*smoothed_levels(image, ion.window, ion.normalize, sigma, levels, progress)])
    reader, request = reader_for(image, [ion.window], ion.normalize, levels[0])
    return plane(read_levels(reader, request, levels[-1], progress, watch))


def faded(ratio: Plane, divisor: Plane) -> Plane:
    """Return a ratio with its divisor, and with the scale of the pixels that have enough of it."""
    level = ready_levels(ratio.pyramid.shape)[0]
    ratio.pyramid.scale_by(bright_ratios(*(p.pyramid.whole_drawn(level) for p in (ratio, divisor))))
    return replace(ratio, divisor=divisor)


def fades(document: Document, sources: Sources) -> bool:
    """Return whether ratios fade with their divisors. By default, those of counts do."""
    chosen = document.settings.fade
    return sources.original.source.info.dtype.kind != "f" if chosen is None else chosen


def ion_name(image: MassImage, ion: IonImage) -> str:
    return f"{image.path.stem} TIC" if ion.window is None else ion.label(image.axis.kind)


def error_plane(image: MassImage, error: MassError, progress: Progress) -> Plane:
    if Region.whole(image.shape).size > MAX_VIEW_CELLS:
        raise MassImageError(f"{image.path}: it has too many pixels to show the error of each.")
    values = analysis.mass_error_image(image, error.mz, error.ppm).compute()
    if np.isnan(values).all():
        raise MassImageError(
            f"No pixel has a point within {error.ppm:g} ppm of m/z {error.mz:.8g}."
        )
    # A mean would be NaN wherever one pixel is, so coarser levels show every so many pixels.
    return Plane(_array_pyramid(values, labels=True), f"Error of m/z {error.mz:.8g}, ppm")


def fitted_planes(
    result: analysis.Components | analysis.Segments, progress: Progress
) -> list[Plane]:
    """Compute the overview of each component, or of the segments."""
    image = result.features.image
    levels = ready_levels(image.shape)
    if isinstance(result, analysis.Segments):
        ready = []
        for level in levels:
            report(progress, level - levels[0], len(levels))
            ready.append(result.labels(level).compute())
        pyramid = Pyramid(image.shape, ready, partial(_read_lazy, result.labels))
        if not isinstance(result, Classes):
            return [Plane(pyramid, "Segments", n_labels=result.n_segments)]
        at_level = partial(result.probability, None)
        finest = at_level(levels[0]).compute()
        # A mean would be NaN wherever one cell is blank.
        ready = [_shrunk(finest, level - levels[0], labels=True) for level in levels]
        sureness = Pyramid(image.shape, ready, partial(_read_lazy, at_level))
        return [
            Plane(pyramid, "Classes", n_labels=result.n_segments),
            Plane(sureness, "Probability"),
        ]
    found, gaps = [], _unsampled(image)
    for number, scores in enumerate(result.read(levels[0], progress=progress)):
        ready = [_shrunk(scores, level - levels[0], labels=False) for level in levels]
        pyramid = Pyramid(
            image.shape, ready, partial(_read_lazy, partial(result.image, number)), gaps
        )
        name, spectrum = f"{result.method.upper()} {number + 1}", None
        if result.method != "umap":
            name, spectrum = f"{name} ({result.explained[number]:.0%})", result.loadings[number]
        found.append(Plane(pyramid, name, spectrum=spectrum))
    return found


def stored_planes(sources: Sources) -> list[Plane]:
    """Return the analyses that an OpenMSI file holds for an image."""
    found = []
    for stored, number in sources.stored():
        if number is None:
            found.append(Plane(_array_pyramid(stored.labels, labels=True), stored.name, n_labels=0))
            continue
        pyramid, spectrum = _array_pyramid(stored.images[number], labels=False), None
        pyramid.gaps = _unsampled(sources.original)
        if stored.mz is not None:
            order = np.argsort(stored.mz, kind="stable")
            spectrum = Spectrum(stored.mz[order], stored.spectra[number][order])
        found.append(Plane(pyramid, f"{stored.name} {number + 1}", spectrum=spectrum))
    return found


def regridded(
    found: list[Plane], image: MassImage, growth: float, progress: Progress
) -> list[Plane]:
    """Return planes of an analysis on an image whose pixels are `growth` times as large."""
    if growth == 1:
        return found
    levels, moved = ready_levels(image.shape), list[Plane]()
    whole = Region.whole(level_shape(image.shape, levels[0]))
    for done, plane in enumerate(found):
        old, is_labels = plane.pyramid, plane.n_labels is not None
        gaps = None if old.gaps is None else old.gaps.read
        read = partial(_read_regridded, old.read, gaps, old.shape, growth)
        finest = read(levels[0], stage(progress, done / len(found), (done + 1) / len(found)), whole)
        ready = [_shrunk(finest, level - levels[0], is_labels) for level in levels]
        pyramid = Pyramid(image.shape, ready, read, None if is_labels else _unsampled(image))
        moved.append(replace(plane, pyramid=pyramid))
    return moved


def blank(plane: Plane, shape: tuple[int, int]) -> Plane:
    """Return what stands in for a plane of another bin, until that has been read anew."""
    nothing = plane.pyramid.dtype.type(np.nan if plane.n_labels is None else 0)
    pyramid = _array_pyramid(np.broadcast_to(nothing, shape), labels=True)
    return replace(plane, pyramid=pyramid, divisor=None)


def _read_regridded(
    read: Read,
    gaps: Read | None,
    shape: tuple[int, int],
    growth: float,
    level: int,
    progress: Progress | None,
    cells: Region,
) -> Array:
    """Give each cell the value under its centre, in the old level that is most like its own."""
    own, side = nearest_level(growth * 2**level)
    rows, columns = (
        np.floor(side * np.arange(part.start, part.stop) + ((side - 1) / 2 + 0.5)).astype(int)
        for part in cells.slices
    )
    height, width = level_shape(shape, own)
    is_outside = np.logical_or.outer(rows >= height, columns >= width)
    rows, columns = rows.clip(max=height - 1), columns.clip(max=width - 1)
    box = Region(int(rows[0]), int(rows[-1]) + 1, int(columns[0]), int(columns[-1]) + 1)
    places = np.ix_(rows - box.top, columns - box.left)
    values: Array = read(own, progress, box)[places]
    is_outside |= gaps is not None and gaps(own, None, box)[places]
    values[is_outside] = np.nan if values.dtype.kind == "f" else 0
    return values


def _unsampled(image: MassImage) -> Pyramid | None:
    """Return the cells that have no sampled pixel, or None if there are none."""
    read = partial(_read_gaps, image)
    if image not in _gaps:
        ready = None
        if image.source.count_sampled() < Region.whole(image.shape).size:
            levels = ready_levels(image.shape)
            sampled = ~read(levels[0], None, Region.whole(level_shape(image.shape, levels[0])))
            ready = [scan.coarsen(sampled, level - levels[0]) == 0 for level in levels]
        _gaps[image] = ready
    return None if (ready := _gaps[image]) is None else Pyramid(image.shape, ready, read)


def _read_gaps(image: MassImage, level: int, progress: Progress | None, cells: Region) -> Array:
    return np.asarray(image.peak_table([], level, cells)[1] == 0)


def _read_ion(
    image: MassImage, ion: IonImage, level: int, progress: Progress | None, cells: Region
) -> Array:
    values = image.read(ion.window, level, ion.normalize, region=cells, progress=progress)
    return _as_shown(image, ion, level, cells, values)


def _read_smoothed(
    image: MassImage,
    ion: IonImage,
    sigma: float,
    level: int,
    progress: Progress | None,
    cells: Region,
) -> Array:
    values = read_smoothed(image, ion.window, ion.normalize, sigma, level, progress, cells)
    return _as_shown(image, ion, level, cells, values)


def _as_shown(image: MassImage, ion: IonImage, level: int, cells: Region, values: Array) -> Array:
    # napari takes a layer's type from level 0, and would round the other levels' limits.
    floats = values.astype(np.float64, copy=False)
    return blanked(floats, cells, level, image.source.info, ion.window)


def _read_lazy(
    at_level: Callable[[int], Any], level: int, progress: Progress | None, cells: Region
) -> Array:
    return np.asarray(at_level(level)[cells.slices])


def _array_pyramid(array: Any, labels: bool) -> Pyramid:
    levels, read = ready_levels(array.shape), partial(_read_array, array, labels)
    finest = read(levels[0], None, Region.whole(level_shape(array.shape, levels[0])))
    return Pyramid(array.shape, [_shrunk(finest, k - levels[0], labels) for k in levels], read)


def _read_array(
    array: Any, labels: bool, level: int, progress: Progress | None, cells: Region
) -> Array:
    rows = max(_PIECE_PIXELS // (cells.shape[1] << 2 * level), 1)
    strips = (part.pixels(level, array.shape) for part in cells.tiles(rows, cells.right))
    return np.concatenate([_shrunk(np.asarray(array[s.slices]), level, labels) for s in strips])


def _shrunk(values: Array, levels: int, labels: bool) -> Array:
    """Return block means, or for labels, which have no mean, each block's first."""
    if labels:
        return values[:: 2**levels, :: 2**levels]
    sums = scan.coarsen(values, levels)
    means = to_means(sums, levels, Region.whole(sums.shape), (values.shape[0], values.shape[1]))
    return means.astype(np.promote_types(values.dtype, np.float32))
