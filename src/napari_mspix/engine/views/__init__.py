"""Sources that show another source in another way: here normalised, or on a new axis."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from napari_mspix.engine.entries import (
    compact,
    pixel_lengths,
    point_mz,
)
from napari_mspix.engine.entries.moves import Move, Stretch, moved
from napari_mspix.engine.entries.windows import Span
from napari_mspix.engine.sums import dense
from napari_mspix.engine.sums.scan import Normalizer, pixel_norms
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.block import Block, DenseRows
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.data.step import DataStep
from napari_mspix.model.frozen_array import FrozenArray
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.mz.axis import Axis
from napari_mspix.model.mz.window import Window
from napari_mspix.model.progress import Progress


class View(Source):
    """A source that passes another's blocks through. Closing it leaves the other open.

    It has no place in the cache until `derive` gives it one of its own.
    """

    is_finite = True
    reads_files = False
    #: Set by a view whose entries still have their mobility. Any other adds up over that.
    keeps_mobility = False

    def __init__(self, base: Source, info: ImageInfo | None = None, **changes: Any) -> None:
        changes |= {} if self.keeps_mobility else {"mobility": None}
        super().__init__(replace(info or base.info, fingerprint=None, **changes))
        self.base = base
        #: Where its first pixel lies in the source under all views.
        self.offset: tuple[int, int] = base.offset if isinstance(base, View) else (0, 0)

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        return self.base.blocks(region, channels)

    def _sampled(self, region: Region) -> Array:
        return self.base.sampled(region)

    def check(self) -> None:
        self.base.check()
        if self.closed:
            super().check()


class NewAxis(NamedTuple):
    """Each channel's new m/z. If a function gave those, it can `move` the entries' own m/z too."""

    mz: Array
    move: Move | None = None


class NewPixelSize(NamedTuple):
    height_um: float
    width_um: float


@dataclass(frozen=True)
class WithMz(DataStep):
    """The step of `MassImage.with_mz`."""

    name, title, relabels = "with_mz", "new m/z values", True

    mz: FrozenArray

    def apply(self, image: Any, progress: Progress | None) -> NewAxis:
        return NewAxis(self.mz.values)

    def __str__(self) -> str:
        values = self.mz.values.ravel()
        return (
            f"The {len(values):,} channels were given new m/z values, from {values[0]:.7g} to "
            f"{values[-1]:.7g}."
        )


class Relabelled(View):
    """The same channels at other positions, to which `moves` take the entries' own m/z."""

    keeps_mobility = True

    def __init__(
        self,
        base: Source,
        axis: Axis,
        moves: Sequence[Move],
        size: tuple[float, float] | None = None,
    ) -> None:
        info = base.info
        move = Stretch(info.axis.values, axis.values)
        if info.is_study and (size is not None or any(section.lacks for section in info.sections)):
            sections = tuple(
                replace(own, pixel_size_um=size or own.pixel_size_um, lacks=_moved(own.lacks, move))
                for own in info.sections
            )
            info = info.with_facts(sections=sections)
        if info.facts.removed:
            info = info.with_facts(removed=_moved(info.facts.removed, move))
        super().__init__(base, info, axis=axis, pixel_size_um=size or info.pixel_size_um)
        self._moves = moves

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        for block in self.base.blocks(region, channels):
            if block.mz is not None:
                block = compact(block)
                block = replace(block, mz=moved(self._moves, point_mz(block, self.base.info)))
            yield block


def _moved(gaps: Sequence[Window | str], move: Move) -> tuple[Window | str, ...]:
    return tuple(
        gap
        if isinstance(gap, str)
        else Window(*move(np.array([gap.low, gap.high])), mobility=gap.mobility)
        for gap in gaps
    )


class Normalized(View):
    """Each pixel over its normaliser, or zero where that is zero."""

    def __init__(self, base: Source, normalizer: Normalizer) -> None:
        super().__init__(base, dtype=np.dtype(np.float64))
        self._normalizer, self.is_dense = normalizer, base.is_dense

    def rows(self, region: Region) -> DenseRows | None:
        by, norms = self._normalizer, np.zeros((*region.shape, 1))
        if by == "median" or (rows := self.base.rows(region)) is None:
            return None
        if isinstance(by, Span):
            if not dense.add_runs(self.base, [by.channels], 0, region, norms):
                return None
            divisors = norms.ravel()[rows.pixels]
        elif (folded := dense.fold(rows, len(self.info.axis))) is None:
            return None
        else:
            divisors = folded.figures[by]
        return replace(rows, scales=1 / np.where(divisors == 0, np.inf, divisors))

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        for block in map(compact, self.base.blocks(region)):
            norms = pixel_norms(block, self.base.info, self._normalizer).ravel()
            divisors = np.repeat(np.where(norms == 0, np.inf, norms), pixel_lengths(block))
            yield replace(block, intensities=np.divide(block.intensities, divisors, out=divisors))
