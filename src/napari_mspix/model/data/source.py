"""What a format provides. Everything above this knows blocks and no format."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import numpy as np

from napari_mspix.model.arrays import Array, DType
from napari_mspix.model.data import open_sources
from napari_mspix.model.data.block import (
    BLOCK_SIZE,
    Block,
    DenseRows,
    count_nonfinite,
    zero_nonfinite,
)
from napari_mspix.model.data.facts import (
    Facts,
    Section,
    declaring_lists,
    read_facts,
    stored_values,
    with_channels,
    write_facts,
)
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.data.planes import Planes
from napari_mspix.model.errors import MassImageError, naming, warn
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.limits import check_size
from napari_mspix.model.mz.axis import Axis
from napari_mspix.model.mz.mobility import MobilitySteps


@dataclass(frozen=True, eq=False)
class ImageInfo:
    """What is known about an image without reading its entries.

    Attributes
    ----------
    path
        What the user opened; errors name it.
    format
        The name of the format, such as ``"mspix-loose"``.
    dtype
        The type of every block's intensities.
    n_entries
        How many entries there are, or an upper bound. It sizes tasks and the ion index.
    fingerprint
        The files behind the image. None for one in memory, of which nothing is cached.
    metadata
        Anything that JSON can hold. What changes behaviour is read through `facts` alone.
    max_count
        The most entries in any pixel, if known. It lets ion images use a narrower type.
    compressed
        Whether entries must be decoded, so that part of a row costs nearly as much as all of it.
    own_mz
        Whether entries carry their own m/z (`Block.mz`). Windows then go by that, and the
        channels are bins that only draw spectra.
    mobility
        Its steps, if entries carry their 1/K0 (`Block.mobility`).
    """

    path: Path
    format: str
    shape: tuple[int, int]
    axis: Axis
    dtype: DType
    n_entries: int
    fingerprint: Fingerprint | None = None
    pixel_size_um: tuple[float, float] | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    max_count: int | None = None
    compressed: bool = False
    own_mz: bool = False
    mobility: MobilitySteps | None = None

    def __post_init__(self) -> None:
        check_size(self.path, self.shape, len(self.axis))

    @property
    def facts(self) -> Facts:
        # A script may set a key, such as the polarity, after the image was opened.
        stored, (seen, facts) = stored_values(self.metadata), vars(self).get("_facts", ((), None))
        if facts is None or not all(map(operator.is_, stored, seen)):
            facts = read_facts(self.metadata, self.shape, len(self.axis))
            vars(self)["_facts"] = stored, facts
        return cast(Facts, facts)

    def with_facts(self, **facts: Any) -> "ImageInfo":
        """Return this with other facts. None removes one."""
        metadata = write_facts(self.metadata, self.shape, len(self.axis), **facts)
        return replace(self, metadata=metadata)

    def with_axis(self, axis: Axis, channels: range | None = None) -> "ImageInfo":
        """Return this on another axis. Per-channel lists keep the items of `channels`, or go."""
        metadata = with_channels(self.metadata, len(self.axis), channels)
        metadata = declaring_lists(metadata, len(axis), self.facts.channel_lists)
        return replace(self, axis=axis, metadata=metadata)

    @cached_property
    def sections(self) -> tuple[Section, ...]:
        """A study's sections. Any other image is its own only section."""
        whole = Section(
            self.path.stem,
            Region.whole(self.shape),
            self.pixel_size_um,
            len(self.axis),
            self.is_profile,
        )
        return self.facts.sections or (whole,)

    def pixel_size_in(self, region: Region) -> tuple[float, float] | None:
        """Return the image's pixel size or, where sections differ, that of those in a region."""
        sizes = {s.pixel_size_um for s in self.sections if (s.region & region).size}
        return self.pixel_size_um or (sizes.pop() if len(sizes) == 1 else None)

    @property
    def is_profile(self) -> bool:
        """Whether a channel without an entry is a measured zero."""
        return not (self.own_mz or self.axis.is_centroid)

    @property
    def smoothing(self) -> int:
        """The half-width, in channels, of the filter that its profiles have been through."""
        half_width = self.facts.baseline.smoothing if self.facts.baseline else 0
        return half_width if 1 < half_width < len(self.axis) else 0

    def require_mobility(self, need: str) -> MobilitySteps:
        """Return the steps, or else refuse what `need` names."""
        if self.mobility is None:
            whose = "not all of its sections have" if self.is_study else "it has no"
            raise MassImageError(f"{self.path}: {whose} ion mobility, which {need} needs.")
        return self.mobility

    @property
    def is_study(self) -> bool:
        return bool(self.facts.sections)


class Source(ABC):
    """An open image, as blocks of sparse pixels. It is safe to use from several threads.

    A format implements `_blocks`, and `_sampled` and `_close` where it has use for them.
    """

    #: Set by a source whose values come from another source, which has checked them.
    is_finite = False
    #: False for a source that leaves the reading of files to another.
    reads_files = True
    #: Set by a source that has `rows`.
    is_dense = False
    #: Set by a source that finds some channels in each pixel without reading the others.
    seeks = False

    def __init__(self, info: ImageInfo) -> None:
        self.info = info
        self.closed = False
        #: How many intensities are not finite, once a block has been found to hold one.
        self.n_nonfinite = 0
        #: What else to close with this source, such as an image that was opened only for it.
        self.on_close: list[Callable[[], object]] = []
        self._first_finder: dict[None, object] = {}
        if self.reads_files:
            open_sources.remember(self)

    @property
    def planes(self) -> Planes | None:
        """The planes that it is the sum of, if it can read them one by one."""
        return None

    def blocks(self, region: Region, channels: range | None = None) -> Iterator[Block]:
        """Yield blocks that cover `region` exactly, in reading order.

        Each is some full rows of the region, or part of one row (see `block_regions`).
        With `channels`, a source may leave out the entries of other channels. An intensity
        that is not finite comes as a zero.
        """
        return self._finite(self._blocks, region, channels)

    def points(self, region: Region, channels: range) -> Iterator[Block]:
        """Yield `blocks` for a caller that goes by `Block.mz`, and never reads their channels."""
        return self._finite(self._points, region, channels)

    def binned(self, region: Region) -> Iterator[Block]:
        """Yield `blocks` for a caller that goes by their channels alone, not by m/z or mobility."""
        return self._finite(self._binned, region, None)

    def intensities(self, region: Region) -> Iterator[Block]:
        """Yield `blocks` for a caller that adds up whole pixels. Their channels may all be 0."""
        return self._finite(self._intensities, region, None)

    def _finite(
        self, read: Callable[..., Iterator[Block]], region: Region, channels: range | None
    ) -> Iterator[Block]:
        self.check()
        with naming(self.info.path):
            for block in read(region, channels):
                if block.mobility is not None and self.info.mobility is None:
                    block = replace(block, mobility=None)
                if self.is_finite or not count_nonfinite(block):
                    yield block
                else:
                    self.warn_of_nonfinite()
                    yield zero_nonfinite(block)
                self.check()

    def rows(self, region: Region) -> DenseRows | None:
        """Return a region's pixels where they lie, if `is_dense`. They may not all be finite."""
        return None

    def warn_of_nonfinite(self, count: int | None = None) -> None:
        """Say, once, how many intensities are not finite. Without `count`, this reads them all."""
        caller = object()
        if self._first_finder.setdefault(None, caller) is not caller:  # a lock would not pickle
            return
        if count is None:
            count = 0
            for block in self._blocks(Region.whole(self.info.shape), None):
                count += count_nonfinite(block)
                self.check()
        self.n_nonfinite = count
        values = "1 intensity is" if count == 1 else f"{count:,} intensities are"
        warn(self.info.path, f"{values} not finite (NaN or infinity), and counted as zero.")

    def sampled(self, region: Region) -> Array:
        """Return whether each pixel of `region` was measured."""
        self.check()
        with naming(self.info.path):
            return self._sampled(region)

    def count_sampled(self) -> int:
        """Return how many pixels of the image were measured."""
        rows, columns = self.info.shape
        bands = Region.whole((rows, columns)).tiles(max(BLOCK_SIZE // columns, 1), columns)
        return sum(int(np.count_nonzero(self.sampled(band))) for band in bands)

    def check(self) -> None:
        """Raise if the image is closed, or its files have changed."""
        if self.closed:
            raise MassImageError(f"{self.info.path}: the image is closed; open it again.")
        if self.info.fingerprint is not None:
            self.info.fingerprint.check()

    def close(self) -> None:
        """Release the files. A read in progress on another thread ends with an error."""
        if not self.closed:
            self.closed = True
            self._close()
            for close in self.on_close:
                close()

    @abstractmethod
    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]: ...

    def _points(self, region: Region, channels: range) -> Iterator[Block]:
        return self._blocks(region, channels)

    def _intensities(self, region: Region, channels: None) -> Iterator[Block]:
        return self._binned(region, channels)

    def _binned(self, region: Region, channels: None) -> Iterator[Block]:
        return self._blocks(region, channels)

    def _sampled(self, region: Region) -> Array:
        return np.ones(region.shape, dtype=bool)

    def _close(self) -> None:  # noqa: B027 (optional: a source may hold no files)
        """Release whatever the source holds open."""
