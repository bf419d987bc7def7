"""A TofDAQ file's spectra in order of time, as counts, from whichever dataset holds them."""

import contextlib
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_mspix.formats.shared.dense.cubes import open_array
from napari_mspix.formats.shared.hdf5.arrays import Hdf5Array
from napari_mspix.formats.shared.hdf5.files import damage_in, open_file
from napari_mspix.formats.shared.hdf5.lists import check_lengths
from napari_mspix.formats.shared.pixels import warn_of_interruption
from napari_mspix.formats.tofwerk.peaks import read_peaks
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import EntryError, MassImageError
from napari_mspix.model.limits import MAX_CHANNELS, check_limit
from napari_mspix.model.mz.axis import Axis

MAX_SPECTRA = 4 * 10**9
FIB = "FIBParams"
_PEAKS, _PROFILES, _EVENTS = "PeakData/PeakData", "FullSpectra/TofData", "FullSpectra/EventList"
_EXTRACTIONS = "NbrWaveforms", "NbrBlocks", "NbrMemories", "NbrCubes"
#: How many values, or lists of events, are read at a time.
_BATCH_VALUES, _BATCH_LISTS = 2**21, 2**12


@contextlib.contextmanager
def open_recording(path: Path, is_profile: bool, prefer: str | None) -> Iterator["Recording"]:
    with open_file(path) as file:
        with damage_in(path):
            recording = Recording(path, file, is_profile, prefer)
        with contextlib.closing(recording):
            yield recording


class Recording:
    """Spectra are numbered through `shape`, which is (writes, bufs, segments).

    Attributes
    ----------
    n_spectra
        How many were written. A run that was stopped leaves zeros for the rest.
    """

    def __init__(self, path: Path, file: h5py.File, is_profile: bool, prefer: str | None) -> None:
        self.path, self._file, self.is_fib = path, file, FIB in file
        if is_profile and prefer:
            raise MassImageError(f"{path}: full spectra have no peaks to prefer.")
        self._peaks = (
            None if is_profile else read_peaks(path, file.get("PeakData/PeakTable"), prefer)
        )
        self.extractions = math.prod(self.number("/", name, 1) for name in _EXTRACTIONS)
        self.axis = self._samples() if self._peaks is None else self._peaks.axis
        name = next((n for n in (_PROFILES if is_profile else _PEAKS, _EVENTS) if n in file), None)
        if name is None:
            what, other = ("full spectra", "centroid") if is_profile else ("peak data", "profile")
            raise MassImageError(f'{path}: it holds no {what}; try spectra="{other}".')
        self._array: Hdf5Array | None = None
        #: For events: the ticks in a sample, how often each ion is listed, and a sample's channel.
        self._ticks, self._copies, self._channel_of = 1, 1, np.empty(0, np.int64)
        self._has_sound_lists = False
        if name == _EVENTS:
            self.shape = self._open_events()
        else:
            self._array = open_array(file[name], path, 4, name)
            self.shape = self._array.shape[:3]
            if self._array.shape[3] != (self._peaks.n_rows if self._peaks else len(self.axis)):
                raise EntryError(f"{name} does not have a value for each of its masses")
            self._factor = self.extractions
            if is_profile:  # these are millivolts, and an ion has an area in mV × ns
                sample_ns = 1e9 * self.number("FullSpectra", "SampleInterval")
                self._factor = sample_ns / self.number("FullSpectra", "Single Ion Signal")
        check_limit(path, "spectra", math.prod(self.shape), MAX_SPECTRA)
        self._starts = self._buf_times()
        self._pauses: Array | None = None
        n_bufs = math.prod(self.shape[:2]) if self._starts is None else len(self._starts)
        self.n_spectra = n_bufs * self.shape[2]
        if not self.n_spectra:
            warn_of_interruption(path, 0, 1, "spectra")

    @property
    def metadata(self) -> dict[str, Any]:
        mode = self._text("IonMode").lower()
        return (
            {"intensity_unit": "counts", "analyzer": "tof", "extractions": int(self.extractions)}
            | ({"polarity": mode} if mode in ("positive", "negative") else {})
            | ({"peaks_left_out": ", ".join(self._peaks.left_out) or "none"} if self._peaks else {})
        )

    @property
    def spectrum_s(self) -> float:
        return self.extractions * self.number("TimingData", "TofPeriod") / 1e9

    def number(self, group: str, name: str, default: float | None = None) -> float:
        """Return an attribute that is above 0, or else its default."""
        stored = self._attribute(group, name)
        with np.errstate(invalid="ignore"):
            if len(stored) == 1 and stored.dtype.kind in "iuf" and 1e-15 < float(stored[0]) < 1e12:
                return float(stored[0])
        if default is None:
            raise MassImageError(f"{self.path}: its attribute {name} is missing or damaged.")
        return default

    def times(self, spectra: range) -> Array:
        """Return the middle of some spectra, in seconds. There may be pauses between bufs."""
        numbers, step = np.arange(spectra.start, spectra.stop), self.spectrum_s
        if (starts := self._starts) is None:
            return np.asarray((numbers + 0.5) * step)
        if self._pauses is None:
            late = starts - np.arange(len(starts)) * self.shape[2] * step
            self._pauses = np.maximum.accumulate(late)  # less would be the clock's jitter
            if not (self._pauses - late).max() <= self.shape[2] * step:
                raise MassImageError(f"{self.path}: its BufTimes do not fit its spectra's length.")
        return np.asarray((numbers + 0.5) * step + self._pauses[numbers // self.shape[2]])

    def runs(self, stop: int) -> Iterator[range]:
        """Cut the first spectra into runs that are cheap to read."""
        size = (
            _BATCH_LISTS if self._array is None else max(_BATCH_VALUES // self._array.shape[3], 1)
        )
        size = size - size % self.shape[2] or size
        return (range(first, min(first + size, stop)) for first in range(0, stop, size))

    def dense(self, spectra: range) -> Array:
        """Return (spectra, channels)."""
        if self._array is None:
            values = np.zeros((len(spectra), len(self.axis)))
            numbers, channels, weights = self.sparse(spectra)
            np.add.at(
                values, (numbers - spectra.start, channels), 1 if weights is None else weights
            )
            return values
        rows = slice(None) if self._peaks is None else self._peaks.rows
        parts = [self._array[box].reshape(-1, self._array.shape[3]) for box in self._boxes(spectra)]
        with np.errstate(invalid="ignore"):
            return np.asarray(np.concatenate(parts)[:, rows].astype(np.float64) * self._factor)

    def sparse(self, spectra: range) -> tuple[Array, Array, Array | None]:
        """Return each entry's spectrum, channel and value. Without values, each is one ion."""
        if self._array is not None:
            numbers, channels = (values := self.dense(spectra)).nonzero()
            return numbers + spectra.start, channels, values[numbers, channels]
        with damage_in(self.path):
            stored = self._file[_EVENTS]
            if not self._has_sound_lists:
                check_lengths(stored, self.path)
                self._has_sound_lists = True
            lists = np.concatenate([stored[box].ravel() for box in self._boxes(spectra)])
        numbers = np.repeat(np.arange(spectra.start, spectra.stop), list(map(len, lists)))
        samples = np.concatenate(list(lists)).astype(np.int64) // self._ticks
        channels = self._channel_of[np.clip(samples, -1, len(self._channel_of) - 1)]
        kept = channels >= 0
        weights = None if self._copies == 1 else np.full(kept.sum(), 1 / self._copies)
        return numbers[kept], channels[kept], weights

    def close(self) -> None:
        if self._array is not None:
            self._array.close()

    def _boxes(self, spectra: range) -> Iterator[tuple[slice, slice, slice]]:
        """Cut a run of spectra into whole bufs of one write, and parts of one buf."""
        (_, n_bufs, n_segments), done = self.shape, spectra.start
        while done < spectra.stop:
            (write, buf), first = divmod(done // n_segments, n_bufs), done % n_segments
            length = min(spectra.stop - done, n_segments - first)
            count = 1 if first else max(min((spectra.stop - done) // n_segments, n_bufs - buf), 1)
            yield slice(write, write + 1), slice(buf, buf + count), slice(first, first + length)
            done += count * length

    def _attribute(self, group: str, name: str) -> Array:
        with damage_in(self.path):
            return np.ravel(self._file[group].attrs.get(name, []) if group in self._file else [])

    def _text(self, name: str) -> str:
        value = next(iter(self._attribute("/", name)), "")
        return value.decode("latin-1") if isinstance(value, bytes) else str(value)

    def _samples(self) -> Axis:
        stored = open_array(self._file.get("FullSpectra/MassAxis"), self.path, 1, "MassAxis")
        check_limit(self.path, "samples", len(stored), MAX_CHANNELS)
        with contextlib.closing(stored), np.errstate(invalid="ignore"):
            mz = stored[:].astype(np.float64)
        if not (len(mz) and np.isfinite(mz).all()):
            raise EntryError("its MassAxis is empty or not finite")
        mz[: mz.argmin()] *= -1  # samples from before time zero, whose roots were negative
        if (np.diff(mz) < 0).any():
            raise EntryError("its MassAxis does not ascend")
        return Axis(mz, uncalibrated=np.arange(len(mz), dtype=np.float64), centroid=False)

    def _open_events(self) -> tuple[int, ...]:
        lists = self._file[_EVENTS]
        kind = h5py.check_vlen_dtype(lists.dtype) if isinstance(lists, h5py.Dataset) else None
        if not isinstance(kind, np.dtype) or kind.kind not in "iu" or lists.ndim != 3:
            raise EntryError("its EventList is not a list of times for each spectrum")
        check_limit(self.path, "spectra", lists.size, 1000 * self.path.stat().st_size)
        clock_s = self.number("FullSpectra", "ClockPeriod", 0)
        ticks = round(self.number("FullSpectra", "SampleInterval") / clock_s) if clock_s else 1
        self._ticks = min(max(ticks, 1), 2**32)
        # Each channel of the digitiser that records has its own copy of every ion.
        settings = self._text("Configuration File Contents")
        self._copies = max(len(re.findall(r"^Ch\dRecord=1", settings, re.MULTILINE)), 1)
        mz = self._samples().values
        # Its last item is for the samples beyond the axis.
        self._channel_of = np.append(np.arange(len(mz)), -1)
        if self._peaks is not None:
            self._channel_of[:] = -1
            for channel, (low, high) in enumerate(self._peaks.windows):
                self._channel_of[mz.searchsorted(low) : mz.searchsorted(high, "right")] = channel
        # The vendor's program leaves out a last depth that is not whole.
        whole = getattr(self._file.get(_PEAKS), "shape", None) or lists.shape
        return min(lists.shape[0], whole[0]), *lists.shape[1:]

    def _buf_times(self) -> Array | None:
        """Return when each buf that was written began, if the file says."""
        if (stored := self._file.get("TimingData/BufTimes")) is None:
            return None
        with contextlib.closing(open_array(stored, self.path, 2, "BufTimes")) as array:
            if array.shape[1] != self.shape[1] or len(array) < self.shape[0]:
                return None
            with np.errstate(invalid="ignore"):
                starts = array[: self.shape[0]].astype(np.float64).ravel()
        return starts[: written[-1] + 1] if len(written := np.flatnonzero(starts)) else None
