"""`MassImage`, the library's main object."""

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self, get_args

import numpy as np
from numpy.typing import ArrayLike

from napari_mspix.engine import cache, chunked, levels, remote
from napari_mspix.engine.entries.moves import Move, Stretch
from napari_mspix.engine.entries.windows import Span, stored_spans
from napari_mspix.engine.mobilograms import mobilograms
from napari_mspix.engine.sums import spectra
from napari_mspix.engine.sums.scan import Normalizer
from napari_mspix.engine.threads import parallel, tiling
from napari_mspix.engine.tiles import Request, TileReader, divide, make_request, warn_of_normalizer
from napari_mspix.engine.views import NewPixelSize, Normalized, Relabelled, WithMz
from napari_mspix.engine.views.cubes import array_source
from napari_mspix.ions import IonLike, Ions, resolve_normalizer, windows_of
from napari_mspix.model.arguments import Length, checked_as
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.data.step import Recipe, Step
from napari_mspix.model.errors import MassImageError, overheard_warnings, warn
from napari_mspix.model.frozen_array import FrozenArray
from napari_mspix.model.geometry.region import Region, level_shape
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.geometry.runs import RunsRoi
from napari_mspix.model.limits import MAX_LEVEL, check_range
from napari_mspix.model.mz.axis import Axis
from napari_mspix.model.mz.ion import Normalize
from napari_mspix.model.mz.mobility import MobilitySteps
from napari_mspix.model.mz.spectrum import Spectrum, Statistic
from napari_mspix.model.mz.window import Window
from napari_mspix.model.progress import Progress

if TYPE_CHECKING:
    import dask.array as da


@checked_as(cube=ArrayLike, pixel_size_um=tuple[Length, Length] | None, names=Sequence[str] | None)
class MassImage:
    """A mass spectrometry image of any size. Get one from `napari_mspix.open`.

    Images come back as lazy dask arrays. Level *k* of an image is the mean of each block of
    2**k by 2**k pixels; level 0 is exact. Everything here is safe to call from several threads.

    Examples
    --------
    >>> image = MassImage.from_array([[[1, 2], [3, 4]]], mz=[23.0, 39.0])
    >>> image.ion_image("39 ± 0.5").compute().tolist()
    [[2, 4]]
    """

    _view: Source | None = None
    _warned: frozenset[Normalize] = frozenset()
    #: The warnings that opening or making it gave, for tables to keep.
    _doubts: Sequence[str] = ()

    def __init__(self, source: Source, opener: Callable[[], Source] | None = None) -> None:
        self._handle = remote.Handle(source, opener)
        #: These replace the source's axis and move its entries' own m/z, after `with_mz`.
        self._axis: Axis | None = None
        self._moves: tuple[Move, ...] = ()
        #: This replaces its pixel size.
        self._size: tuple[float, float] | None = None
        #: The steps that did that.
        self._relabels: Recipe = ()
        #: The image and the step that it was derived by.
        self._derivation: _Derivation | None = None

    @classmethod
    def from_array(
        cls,
        cube: Any,
        mz: ArrayLike | None = None,
        *,
        pixel_size_um: tuple[float, float] | None = None,
        sampled: ArrayLike | None = None,
        metadata: dict[str, Any] | None = None,
        channel_axis: Literal[0, -1] = -1,
        names: Sequence[str] | None = None,
    ) -> Self:
        """Wrap a numpy, dask or similar array of (rows, columns, channels), without copying it.

        Parameters
        ----------
        mz
            Each channel's m/z, in any order. Without it, channels are numbered from 0.
        sampled
            Which pixels were measured; by default all.
        channel_axis
            0 for an array of (channels, rows, columns), as `cube` returns.
        names
            Each channel's name, such as an element or a marker.
        """
        return cls(array_source(cube, mz, pixel_size_um, sampled, metadata, channel_axis, names))

    @property
    def source(self) -> Source:
        """The image as blocks of sparse pixels, for writers and analyses."""
        return self._source

    @property
    def path(self) -> Path:
        """The file or folder that it was opened from."""
        return self._source.info.path

    @property
    def opener(self) -> Callable[[], Source] | None:
        """What opens this image's source again; None for an image in memory."""
        return self._handle.opener

    @property
    def format(self) -> str:
        """The name of its format, such as ``"imzml"``."""
        return self._source.info.format

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return self._source.info.shape

    @property
    def axis(self) -> Axis:
        """The channels, with their kind and names."""
        return self._source.info.axis

    @property
    def mz(self) -> Array:
        """Each channel's m/z, or flight time if there is no m/z: float64, ascending."""
        return self.axis.values

    @property
    def pixel_size_um(self) -> tuple[float, float] | None:
        """A pixel's height and width in micrometres, or None when unknown."""
        return self._source.info.pixel_size_um

    @property
    def metadata(self) -> dict[str, Any]:
        """What its file says of itself, under that file's own keys."""
        return self._source.info.metadata

    @property
    def sections(self) -> dict[str, Region]:
        """Where each section of a study lies. Any other image is its own only section."""
        return {section.name: section.region for section in self._source.info.sections}

    @property
    def regions(self) -> dict[str, Roi]:
        """The regions that the instrument measured, by name, where the file has such."""
        return {name: RunsRoi(runs) for name, runs in self._source.info.facts.regions.items()}

    @property
    def recipe(self) -> Recipe:
        """The steps that were done since the instrument, in order. Each prints as a sentence.

        `napari_mspix.replay` does them to other data. A study has those of its sections only if
        they all have the same.
        """
        return self._source.info.facts.recipe

    @property
    def closed(self) -> bool:
        """Whether it has been closed, after which nothing can be read."""
        return self._reader.source.closed

    @property
    def has_index(self) -> bool:
        """Whether ion images can use the ion index."""
        return self._reader.has_index

    @cached_property
    def index_size(self) -> int:
        """About how many bytes the ion index takes, or would take, in the cache."""
        return self._reader.index_size

    def tic(self, level: int = 0) -> "da.Array":
        """Return the total-ion image: the sum of all of each pixel's intensities."""
        return chunked.ion_images(self._handle, self._request([None], level, None), flat=True)

    def ion_image(
        self, window: IonLike, level: int = 0, normalize: IonLike | None = None
    ) -> "da.Array":
        """Return the sum of each pixel's intensities in a window, as (rows, columns).

        Parameters
        ----------
        window
            A `Window`, a `Peak`, a `Target`, or text: an m/z, a formula, a lipid, a channel, a
            marker, a sum or a ratio. Without a tolerance, it gets the window of its peak. A ratio
            is NaN where its divisor is zero.
        level
            Each level halves the resolution. Counts stay integers only at level 0.
        normalize
            Divide by each pixel's ``"tic"``, its ``"rms"``, ``"max"`` or ``"median"`` over all
            channels, or its sum in a reference ion. A zero normaliser gives zero. The median
            of centroids is that of the positive ones.
        """
        return chunked.ion_images(
            self._handle, self._request([window], level, normalize), flat=True
        )

    def ion_images(
        self, windows: Ions, level: int = 0, normalize: IonLike | None = None
    ) -> "da.Array":
        """Return many ion images as (windows, rows, columns), from one pass over the data."""
        return chunked.ion_images(
            self._handle, self._request(windows, level, normalize), flat=False
        )

    def sampled(self) -> "da.Array":
        """Return whether each pixel was measured."""
        return chunked.sampled(self._handle)

    def cube(self) -> "da.Array":
        """Return every channel's image, as (channels, rows, columns). Channels may be bins."""
        return chunked.cube(self._handle)

    def read(
        self,
        window: IonLike | None = None,
        level: int = 0,
        normalize: IonLike | None = None,
        *,
        region: Region | None = None,
        progress: Progress | None = None,
    ) -> Array:
        """Compute an ion image now, with progress; with no window, the total-ion image.

        `region` is in cells of the level. Only that part of the file is read.
        """
        request = self._request([window], level, normalize)
        whole = Region.whole(level_shape(self.shape, request.level))
        cells = whole if region is None else region & whole
        out = np.zeros(cells.shape, dtype=self._reader.dtype(request))

        def fill(tile: Region) -> None:
            chunked.fill_tile(self._handle, request, tile, out[tile.within(cells)])

        list(levels.filled_tiles(self._reader, request, cells, fill, progress))
        return out

    def read_levels(
        self,
        window: IonLike | None,
        finest: int,
        coarsest: int,
        normalize: IonLike | None = None,
        *,
        progress: Progress | None = None,
    ) -> list[Array]:
        """Compute a run of whole levels now, for the price of the finest."""
        request = self._request([window], finest, normalize)
        return levels.read_levels(
            self._reader, request, check_range("level", coarsest, MAX_LEVEL), progress
        )

    def tiles(self, level: int = 0, n_windows: int = 1) -> list[Region]:
        """Cut a level into regions that are each a good size for one call of `peak_table`."""
        cells = Region.whole(level_shape(self.shape, check_range("level", level, MAX_LEVEL)))
        return list(cells.tiles(*tiling.tile_shape(self._source.info, level, max(n_windows, 1))))

    def peak_table(self, windows: Ions, level: int, region: Region) -> tuple[Array, Array]:
        """Compute, on this thread, what analyses start from, for one region of a level.

        Returns
        -------
        sums
            Each cell's sum in each window, as (rows, columns, windows). None stands for the TIC.
            A ratio is that of the cell's sums, or else NaN, times `sampled`: in every case,
            ``sums / sampled`` is the value of the cell's mean pixel.
        sampled
            The number of sampled pixels in each cell, as (rows, columns).
        """
        reader, request = self._reader, self._request(windows, level, None)
        cells = region & Region.whole(level_shape(self.shape, request.level))
        sampled = reader.count_sampled(request.level, cells)
        if not request.recipes:
            spans = reader.windows(request.windows)
            return reader.sums(spans, request.level, cells, narrow=True), sampled
        sums, norms = reader.fractions(request, cells)
        if norms is not None:
            are_ratios = [bool(divisors) for _, divisors in request.recipes]
            sums = np.where(
                are_ratios, divide(sums, norms, None, np.nan) * sampled[..., None], sums
            )
        return sums, sampled

    def spectrum(
        self,
        roi: Roi | None = None,
        statistic: Statistic = "sum",
        normalize: IonLike | None = None,
        *,
        progress: Progress | None = None,
        executor: Executor | None = None,
    ) -> Spectrum:
        """Return the ``"sum"``, ``"mean"`` or ``"max"`` spectrum of an ROI, or of all pixels.

        With `normalize`, as for `ion_image`, each pixel is normalised before they are combined.
        An ROI without sampled pixels gives zeros. To use a cluster, pass
        ``executor=client.get_executor()``.
        """
        normalize = resolve_normalizer(self, normalize)
        normalizer = self._request([], 0, normalize).normalizer
        if statistic not in get_args(Statistic):
            raise MassImageError(f'statistic must be "sum", "mean" or "max", not {statistic!r}.')
        kept = self._reader.total_maxima if statistic == "max" else self._reader.total_spectrum
        if roi is None and normalizer is None and executor is None and (total := kept(progress)):
            values, n_pixels, presence = total.intensity.copy(), total.n_pixels, total.presence
        else:
            info, maximum = self._normalized(normalizer).info, statistic == "max"
            extent = Region.whole(self.shape) if roi is None else roi.extent(self.shape)
            is_plain = roi is not None and not maximum and normalizer is None
            bands = self._reader.bands(extent) if is_plain else tiling.bands(info, extent)
            task = partial(self._tally, roi, maximum, normalizer)
            parts = parallel.imap(task, bands, progress, executor=executor)
            tally = spectra.joined(parts, info, maximum)
            values, n_pixels, presence = tally.result(info), tally.n_pixels, tally.presence
        if statistic == "mean":
            values = values / max(n_pixels, 1)
        extras: Any = {"normalize": normalize, "presence": presence}
        extras["_smoothing"] = self._source.info.smoothing
        if (steps := self._source.info.mobility) is not None:
            extras["_mobilograms"] = _Mobilograms(self, roi, steps)
        if normalizer is None and statistic != "max":
            extras["_n_summed"] = self._reader.n_summed
        return Spectrum(self.mz, values, n_pixels, statistic, self.axis, **extras)

    def build_index(self, *, progress: Progress | None = None) -> None:
        """Build the ion index in the cache folder, unless a sound one is there already.

        Ion images then cost time in proportion to the ions in their window. The image stays
        usable meanwhile, and later opens find the index. `index_size` gives its cost.
        """
        self._reader.build_index(progress)

    def with_mz(self, mz: ArrayLike) -> "MassImage":
        """Return the same image on a recalibrated, ascending axis, without reading it again.

        The two share their files, totals and index, so closing either closes both. Entries with
        their own m/z move with the channels on either side of them.
        """
        values = np.array(mz, dtype=np.float64)
        _check_length(self, values)
        return derive(self, WithMz(FrozenArray(values)))

    def close(self) -> None:
        """Release the image's files. Its lazy arrays cannot be computed afterwards."""
        self._reader.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        rows, columns = self.shape
        return f"<MassImage {self.path.name}: {rows} × {columns} pixels, {len(self.mz)} channels>"

    def __deepcopy__(self, memo: object) -> Self:
        # napari deep-copies a layer's data to duplicate it, and the files must stay shared.
        return self

    def __getstate__(self) -> dict[str, Any]:
        names = "_handle", "_axis", "_moves", "_size", "_relabels", "_derivation"
        return {name: getattr(self, name) for name in names}

    @property
    def _reader(self) -> TileReader:
        return self._handle.reader

    # This is no cached_property, whose lock in Python 3.11 all images would share.
    @property
    def _source(self) -> Source:
        if self._axis is None:
            return self._reader.source
        if self._view is None:
            view = Relabelled(stored := self._reader.source, self._axis, self._moves, self._size)
            self._view = _stamped(
                view, stored.info, self._relabels, self._name(self._axis, lasting=True)
            )
        return self._view

    def _name(self, axis: Axis, *content: object, lasting: bool = False) -> str:
        sized = () if self._size is None else (self._size,)
        values = hashlib.sha256(axis.values.data).hexdigest()
        return self._handle.name(values, *sized, *content, lasting=lasting)

    def _request(self, ions: Ions, level: int, normalize: IonLike | None) -> Request:
        """None among the ions is the total-ion image."""
        self._reader.source.check()
        windows = windows_of(self, ions, keep_none=True)
        normalize = resolve_normalizer(self, normalize)
        shown, stored = self._source.info, self._reader.source.info
        if normalize in ("rms", "median") and normalize not in self._warned:
            self._warned |= {normalize}
            warn_of_normalizer(self._source, str(normalize))
        return make_request(windows, level, normalize, shown, self._moves, stored)

    def _normalized(self, normalizer: Normalizer | None) -> Source:
        source = self._reader.source
        return source if normalizer is None else Normalized(source, normalizer)

    def _tally(
        self, roi: Roi | None, maximum: bool, normalizer: Normalizer | None, band: Region
    ) -> spectra.Tally:
        if normalizer is None and not maximum:
            return self._reader.tally(roi, band)
        return spectra.tally(self._normalized(normalizer), roi, maximum, band)


@dataclass(frozen=True, eq=False)
class _Mobilograms:
    """Reads what `find_peaks` splits the peaks of an ROI's spectrum by."""

    image: MassImage
    roi: Roi | None
    steps: MobilitySteps

    @property
    def is_open(self) -> bool:
        return not any(own.closed for own in lineage(self.image))

    def __call__(self, windows: Sequence[Window], progress: Progress | None) -> Iterator[Array]:
        reader, request = reader_for(self.image, windows)
        return mobilograms(reader, request.windows, self.steps, self.roi, progress, moments=True)

    def warn(self, text: str) -> None:
        with overheard_warnings() as doubts:
            warn(self.image.path, text)
        doubted(self.image, doubts)


def derive(image: MassImage, step: Step, progress: Progress | None = None) -> MassImage:
    """Return the image after a step, which joins its recipe. This is the only way to such an image.

    It has a cache key of its own, and reads from `image`, which must stay open. What else it holds
    is let go on closing, or once nothing refers to it. After a step that `relabels`, the two share
    their files, totals and index.
    """
    derivation = _Derivation(image, step)
    if not step.relabels:
        with overheard_warnings() as doubts:
            derived = MassImage(derivation(progress), None if image.opener is None else derivation)
        derived._derivation = derivation
        return doubted(derived, doubts)
    changed, derived = step.apply(image, progress), object.__new__(MassImage)
    vars(derived).update(image.__getstate__(), _axis=image.axis, _derivation=derivation)
    derived._relabels = (*image._relabels, step)
    if isinstance(changed, NewPixelSize):
        derived._size = changed.height_um, changed.width_um
        return derived
    values, move = changed
    _check_length(image, values)
    before = image.mz if image.axis.uncalibrated is None else image.axis.uncalibrated
    derived._axis = axis = replace(image.axis, values=values, kind="mz", uncalibrated=before)
    if image.source.info.own_mz:
        derived._moves = (*image._moves, move or Stretch(image.mz, axis.values))
    return derived


def origin_of(image: MassImage) -> tuple[MassImage, Recipe]:
    """Return the image as it was opened or made, and the steps that were done to that."""
    if (derivation := image._derivation) is None:
        return image, ()
    first, steps = origin_of(derivation.image)
    return first, (*steps, derivation.step)


def lineage(image: MassImage) -> list[MassImage]:
    """Return an image and all that it was derived from."""
    return [image] if image._derivation is None else [image, *lineage(image._derivation.image)]


def doubted(image: MassImage, warnings: Iterable[str]) -> MassImage:
    """Have an image remember some warnings about it, without its folder, and return it."""
    folder = os.path.join(image.path.parent, "")  # noqa: PTH118 (for the last separator)
    own = (text.replace(folder, "") if image.path.is_absolute() else text for text in warnings)
    image._doubts = list(dict.fromkeys([*image._doubts, *own]))
    return image


def doubts_about(image: MassImage) -> list[str]:
    """Return the warnings that an image, and all that it was derived from, remember."""
    texts = dict.fromkeys(text for own in lineage(image)[::-1] for text in own._doubts)
    return [text for text in texts if not any(step.settles(text) for step in image.recipe)]


def cache_for(image: MassImage, step: Step) -> cache.Entry | None:
    """Return where a step may keep what it works out; None for an image in memory."""
    fingerprint = _renamed(image.source.info.fingerprint, _name_after(image, step))
    return None if fingerprint is None else cache.Entry(fingerprint, image.path)


@dataclass(frozen=True, eq=False)
class _Derivation:
    """Makes the source of a derived image, here or on a worker."""

    image: MassImage
    step: Step

    def __call__(self, progress: Progress | None = None) -> Source:
        image, step = self.image, self.step
        image.source.check()
        view = step.apply(image, progress)
        if image.source.info.mobility and not view.info.mobility and step.rank is not None:
            warn(image.path, f"the {step.title} adds up over ion mobility, so isomers become one.")
        return _stamped(view, image.source.info, (step,), _name_after(image, step))


def _stamped(view: Source, before: ImageInfo, steps: Recipe, name: str) -> Source:
    """Give a new view its recipe and its place in the cache."""
    info = view.info.with_facts(recipe=(*before.facts.recipe, *steps))
    view.info = replace(info, fingerprint=_renamed(before.fingerprint, name))
    return view


def _name_after(image: MassImage, step: Step) -> str:
    record = step.to_record()
    return derived_name(image, record.get("step"), record.get("with"), lasting=True)


def _renamed(fingerprint: Fingerprint | None, name: str) -> Fingerprint | None:
    return fingerprint and replace(fingerprint, key=name[-32:])


def _check_length(image: MassImage, values: Array) -> None:
    if values.shape != image.mz.shape:
        raise MassImageError(f"{image.path}: its axis needs {len(image.mz):,} values.")


def reader_for(
    image: MassImage,
    windows: Sequence[IonLike | None] = (),
    normalize: IonLike | None = None,
    level: int = 0,
) -> tuple[TileReader, Request]:
    """Return what reads an image's stored entries, and what to ask it for."""
    return image._reader, image._request(windows, level, normalize)


def as_stored(image: MassImage, spans: Sequence[Span]) -> tuple[Span, ...]:
    """Return spans on an image's present axis as spans of its stored entries."""
    return tuple(stored_spans(spans, image._moves, image._reader.source.info))


def derived_name(image: MassImage, *content: object, lasting: bool = False) -> str:
    """Return a name for something computed from an image, on the axis that it has now."""
    return image._name(image.axis, *content, lasting=lasting)
