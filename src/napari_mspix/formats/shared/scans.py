"""What a format of runs provides: a header for each scan, and its arrays on request."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from napari_mspix.model.arrays import Array
from napari_mspix.model.progress import Progress

POLARITY_NAMES = {1: "positive", -1: "negative"}


class Channel(NamedTuple):
    """An isotope, which has a `name`, or a SIM ion, or a transition from the scan's precursor."""

    mz: float
    name: str = ""


class Setup(NamedTuple):
    """How a scan was measured, as far as its file says. Scans that differ make separate images.

    Attributes
    ----------
    kind
        Words for its analyser, its type of scan, its activation and its Waters function.
    low, high, energy, voltage
        Its range of m/z, its collision energy, and its FAIMS or fragmentor voltage, or NaN.
    """

    kind: tuple[str, ...] = ()
    low: float = math.nan
    high: float = math.nan
    energy: float = math.nan
    voltage: float = math.nan


class Scan(NamedTuple):
    """What is known about a scan without decoding it.

    Attributes
    ----------
    time_s
        When it started, in seconds from any fixed moment of its run.
    polarity
        1 for positive, -1 for negative, 0 if the file does not say.
    precursor
        The m/z that was selected, at MS levels above 1.
    centroid
        True for separate peaks, False for a profile, None if the file does not say.
    mode
        Such as ``"SIM"``, ``"MRM"`` or ``"neutral loss"``; empty for a full or product-ion
        scan. Scans of different modes never share an image.
    channels
        For a scan of named channels: one for each of its intensities, in their order. Such
        scans share an image whatever their `precursor`.
    position
        The pixel's (row, column) on the run's `grid`, from 0.
    """

    time_s: float | None = None
    polarity: int = 0
    ms_level: int = 1
    precursor: float | None = None
    centroid: bool | None = None
    mode: str = ""
    channels: tuple[Channel, ...] | None = None
    position: tuple[int, int] | None = None
    setup: Setup = Setup()


class Run(ABC):
    """One acquisition. Making one reads next to nothing, and it holds no file between calls.

    Attributes
    ----------
    format
        The name of the format, such as ``"mzmlb"``.
    grid, pixel_size_um, metadata
        The (rows, columns) and (y, x) that the file declares, and anything else that JSON can
        hold. They need be right only once `scans` has been read to its end.
    origin
        The file's own (y, x) for the first pixel of the `grid`.
    notes
        The JSON of `formats.shared.notes`, in a file that we wrote.
    unused_mz
        Channels of the file's axis that no scan has.
    stands_alone
        Whether it is a whole image, whose pixels say nothing of where another run's lie. A group
        of its scans that leaves the `grid` enlarges only its own image.
    """

    def __init__(self, path: Path, format: str) -> None:
        self.path, self.format = path, format
        self.grid: tuple[int, int] | None = None
        self.pixel_size_um: tuple[float, float] | None = None
        self.origin, self.unused_mz = (1, 1), np.empty(0)
        self.metadata: dict[str, Any] = {}
        self.notes = ""
        self.stands_alone = False

    def files(self) -> list[Path]:
        """Return every file on which the scans depend."""
        return [self.path]

    def unjoined(self) -> "Run | None":
        """Return the same scans as releases up to 0.2.0 sorted them, if that made more images."""
        return None

    @abstractmethod
    def scans(self, progress: Progress | None = None) -> Iterator[Scan]:
        """Yield every scan's header, in the file's order, and warn about the run if need be."""

    @abstractmethod
    def spectra(self, numbers: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the m/z and the intensities of some scans, decoding one at a time.

        `numbers` ascend, and count what `scans` yielded, which has been read to its end. The two
        arrays have the same length and any real type; zeros may be left out, unless the scan
        has `channels`.
        """
