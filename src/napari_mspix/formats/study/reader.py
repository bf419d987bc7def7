"""A study's ion images and totals, which each section answers from its own cache and index."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from napari_mspix.engine.entries.windows import Span, WindowSet, everything, span_of
from napari_mspix.engine.image import MassImage, as_stored, reader_for
from napari_mspix.engine.sums import scan, spectra
from napari_mspix.engine.threads import parallel, tiling
from napari_mspix.engine.tiles import Request, TileReader
from napari_mspix.formats.study.axes import StudyAxis
from napari_mspix.formats.study.layout import Layout
from napari_mspix.model.arrays import Array, frozen
from napari_mspix.model.data.source import Source
from napari_mspix.model.geometry.region import Region, level_shape
from napari_mspix.model.mz.spectrum import Presence, Spectrum
from napari_mspix.model.mz.window import Window
from napari_mspix.model.progress import Progress, stage


@dataclass(frozen=True, eq=False)
class Member:
    """A section: its own image, where that lies, and a `view` of it on the study's axis."""

    name: str
    image: MassImage
    region: Region
    view: Source
    shared: StudyAxis

    @cached_property
    def density(self) -> float:
        return self.view.info.n_entries / self.region.size

    @cached_property
    def reader(self) -> TileReader:
        return reader_for(self.image)[0]

    def own(self, region: Region, level: int = 0) -> Region:
        """Return cells of the study as cells of the section."""
        return region.shifted(-self.region.top >> level, -self.region.left >> level)

    def cells(self, level: int) -> Region:
        whole = Region.whole(level_shape(self.region.shape, level))
        return whole.shifted(self.region.top >> level, self.region.left >> level)

    def spans(self, spans: tuple[Span, ...]) -> tuple[Span, ...] | None:
        """Return the same entries as spans of its own reader, or None if there are no such."""
        info, whole, found = self.image.source.info, everything(self.view.info), []
        table = None if self.view.info.own_mz else self.shared.channels_of(info.axis)
        is_ordered = table is not None and bool((table[1:] >= table[:-1]).all())
        for span in spans:
            if span.bounds is not None:
                low, high = span.bounds
                window = Window(low, max(low, high), mobility=span.mobility)
                found.append(span_of(info, window) if low <= high else Span(range(0)))
            elif span == whole:
                found.append(everything(info))
            elif table is not None and is_ordered:
                ends = table.searchsorted([span.channels.start, span.channels.stop])
                found.append(replace(span, channels=range(*ends)))
            else:
                return None
        if info.own_mz:  # where spans go by m/z, one without bounds would be everything
            nothing = Span(range(0), (1.0, 0.0))
            found = [nothing if span == Span(range(0)) else span for span in found]
        return as_stored(self.image, found)


class StudyReader(TileReader):
    def __init__(self, source: Any) -> None:
        super().__init__(source)
        self._members: list[Member] = source.members
        self._layout: Layout = source.layout
        self._translated = lru_cache(maxsize=4)(partial(_translate, self._members))
        self._total: Spectrum | None = None

    @property
    def has_index(self) -> bool:
        stored = [m.image for m in self._members if m.image.source.info.fingerprint]
        return bool(stored) and all(image.has_index for image in stored)

    @property
    def index_size(self) -> int:
        return sum(member.image.index_size for member in self._members)

    def build_index(self, progress: Progress | None) -> None:
        self.source.check()
        for member, part in self._in_turn(progress):
            member.image.build_index(progress=part)

    def needs_totals(self, request: Request) -> bool:
        spans = (*request.windows, request.normalizer)
        return everything(self.source.info) in spans or isinstance(request.normalizer, str)

    def prepare(self, request: Request, progress: Progress | None) -> None:
        for member, part in self._in_turn(progress):
            by = request.normalizer if isinstance(request.normalizer, str) else None
            spans = () if by else (everything(member.image.source.info),)
            own = Request(spans, self._level(request.level), by)
            if member.reader.needs_totals(own):
                member.reader.prepare(own, part)

    def total_spectrum(self, progress: Progress | None, keep: bool = True) -> Spectrum:
        self.source.check()
        if self._total is None:
            if not (stored := self._entry.load("total")):
                total = spectra.joined(map(self._tally, self._in_turn(progress)), self.source.info)
                stored = {"sums": total.result(self.source.info), "n": np.array(total.n_pixels)}
                stored |= {} if total.presence is None else {"presence": np.array(total.presence)}
                self._entry.store("total", **stored)
            counts = Presence(*frozen(stored["presence"])) if "presence" in stored else None
            mz = self.source.info.axis.values
            self._total = Spectrum(mz, frozen(stored["sums"]), int(stored["n"]), presence=counts)
        return self._total

    def tile_shape(self, request: Request) -> tuple[int, int]:
        """Return the smallest tile that any section would choose, or else a cell of the grid."""
        if (each := self._requests(request)) is None:
            return tiling.tile_shape(self.source.info, request.level, len(request.windows))
        if self._is_quick(request):
            return level_shape(self.source.info.shape, request.level)
        level = self._level(request.level)
        rows, columns = (side >> level for side in self._layout.pitch)
        for member, own in each:
            (height, width), whole = member.reader.tile_shape(own), member.cells(level).shape
            rows = min(rows, height) if height < whole[0] else rows
            columns = min(columns, width) if width < whole[1] else columns
        return max(rows >> request.level - level, 1), max(columns >> request.level - level, 1)

    def workload(self, request: Request) -> float:
        # Where the sections have no cells of a level, they add up many more of a finer one.
        if (each := self._requests(request)) is None or request.level > self._layout.level:
            return math.inf
        return sum(member.reader.workload(own) for member, own in each)

    def pools(self, spans: tuple[Span, ...]) -> list[tuple[TileReader, tuple[Span, ...]]]:
        if None in (each := self._translated(spans)):
            return super().pools(spans)
        pairs = zip(self._members, each, strict=True)
        return [pool for member, own in pairs for pool in member.reader.pools(own.spans)]

    def norms(self, request: Request, cells: Region) -> Array:
        if isinstance(request.normalizer, Span):
            return super().norms(request, cells)

        def read(number: int, level: int, own: Region) -> Array:
            plain = Request((), level, request.normalizer)
            return self._members[number].reader.norms(plain, own)[..., None]

        return self._gathered(read, request.level, cells, np.zeros((*cells.shape, 1)))[..., 0]

    def _requests(self, request: Request) -> list[tuple[Member, Request]] | None:
        """Return what each section is asked, unless one has no spans for those windows."""
        if None in (each := self._translated(request.windows)):
            return None
        by = request.normalizer if isinstance(request.normalizer, str) else None
        own = (Request(windows.spans, self._level(request.level), by) for windows in each)
        return list(zip(self._members, own, strict=True))

    def _is_kept(self, window: object, level: int) -> bool:
        return False  # the sections keep theirs

    def _add_up(self, windows: WindowSet, level: int, cells: Region, out: Array) -> Array:
        each = self._translated(windows.spans)
        if None in each:
            return super()._add_up(windows, level, cells, out)

        def read(number: int, level: int, own: Region) -> Array:
            return self._members[number].reader.sums(each[number], level, own)

        return self._gathered(read, level, cells, out[..., : len(windows)])

    def _gathered(
        self, read: Callable[[int, int, Region], Array], level: int, cells: Region, out: Array
    ) -> Array:
        """Add what each section gives, at the coarsest level at which it has cells of its own."""
        own = self._level(level)
        wanted = cells.pixels(level - own, level_shape(self.source.info.shape, own))
        for number, member in enumerate(self._members):
            if member.region.top >> own >= wanted.bottom:
                break
            if (
                member.region.bottom >> own < wanted.top
                or not (part := member.cells(own) & wanted).size
            ):
                continue
            values = read(number, own, member.own(part, own))
            if own == level:
                out[part.within(cells)] = values
                continue
            for k in range(out.shape[2]):
                sums = np.zeros(cells.shape)
                scan.add_pixels(values[..., k], part, level - own, wanted, sums)
                out[..., k] += sums.astype(out.dtype)
        return out

    def _level(self, level: int) -> int:
        return min(level, self._layout.level)

    def _in_turn(self, progress: Progress | None) -> Iterator[tuple[Member, Progress]]:
        count = len(self._members)
        for done, member in enumerate(self._members):
            yield member, stage(progress, done / count, (done + 1) / count)

    def _tally(self, turn: tuple[Member, Progress]) -> spectra.Tally:
        """Return a section's total on the study's axis: its own, if the channels allow that."""
        (member, progress), info = turn, self.source.info
        tally, table = spectra.Tally.empty(info), member.shared.channels_of(member.image.axis)
        if table is not None and tally.values.rough is None:
            own = member.reader.total_spectrum(progress, keep=False)
            if tally.marks is None or (own.presence is not None and member.reader.n_summed == 1):
                np.add.at(tally.values.exact, table, own.intensity.astype(tally.values.exact.dtype))
                tally.add_presence(own.presence, table)
                return replace(tally, n_pixels=own.n_pixels)
        bands = tiling.bands(member.view.info, Region.whole(member.region.shape))
        task = partial(spectra.tally, member.view, None, False)
        for part in parallel.imap(task, bands, progress):
            tally.merge(part)
        return tally


def _translate(members: list[Member], spans: tuple[Span, ...]) -> list[Any]:
    """Return each section's `WindowSet`, or None for it. Sections on one axis share theirs."""
    made = lru_cache(maxsize=None)(WindowSet)
    each = ((member.spans(spans), len(member.image.axis)) for member in members)
    return [None if own is None else made(own, n_channels) for own, n_channels in each]
