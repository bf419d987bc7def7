"""One kind of a timsTOF run's frames as a source, read in place.

The channels are the digitiser's samples. Points keep their own m/z where they are centroids, or
where temperature or a second calibration moves them off those channels.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, cast

import numpy as np

from napari_mspix.engine.entries.intervals import nearest_channels
from napari_mspix.formats.bruker import frames as decoding
from napari_mspix.formats.bruker.calibration import TimsCalibration
from napari_mspix.formats.bruker.database import Acquisition
from napari_mspix.formats.bruker.layout import is_placed, lay_out
from napari_mspix.formats.bruker.mobility import ScanMobilities
from napari_mspix.formats.shared.pixels import Decoded, PixelSource, map_file, warn_of_interruption
from napari_mspix.formats.shared.scans import POLARITY_NAMES
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.block import Block
from napari_mspix.model.data.facts import BINNING
from napari_mspix.model.data.fingerprint import Fingerprint
from napari_mspix.model.data.source import ImageInfo
from napari_mspix.model.errors import EntryError, MassImageError, warn
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.limits import MAX_CHANNELS, MAX_DECOMPRESSED_BYTES, check_limit
from napari_mspix.model.mz.axis import Axis

#: Frames share the axis's m/z if temperature moves none of them further from it than this.
STEADY_PPM = 0.05
#: Blocks are this many times smaller than others, to stay in the processor's cache.
_CACHED_SHARE = 4
_EXPORT = "export imzML from SCiLS Lab or flexImaging"
_SETTINGS = {
    "InstrumentName": "instrument",
    "SampleName": "sample",
    "AcquisitionDateTime": "acquired",
}


class TimsSource(PixelSource):
    def __init__(
        self, run: Acquisition, kind: str, spectra: str | None, fingerprint: Fingerprint
    ) -> None:
        path, is_profile, data = run.path, _wants_profiles(run, spectra), map_file(run.binary)
        self._n_samples, self._frames = _count_samples(run), _whole_frames(run, kind, data)
        is_centroid, self._mobilities = not (is_profile or run.has_mobility), None
        self._read_frames: Callable[..., tuple[Array, ...]] = decoding.read_profiles
        if run.has_mobility:
            self._read_frames = decoding.read_scans
            self._mobilities = ScanMobilities.of(run, self._frames)
        elif is_centroid:
            has_widths = run.settings.get("HasLineSpectraPeakWidth") == "1"
            self._read_frames = partial(decoding.read_centroids, has_widths=has_widths)
        axis, drift = self._calibrate(run, is_centroid)
        pixels, pixel_size, placing = lay_out(run, self._frames)
        sizes = self._frames["n_points"]
        n_entries = int(sizes.sum())
        if is_profile:
            sizes, n_entries = np.full(len(sizes), self._n_samples), self._estimate_profiles(data)
        own_mz = is_centroid or drift > STEADY_PPM or len(self._calibrations) > 1
        info = ImageInfo(
            path=path,
            format="bruker-tdf" if run.has_mobility else "bruker-tsf",
            shape=pixels.shape,
            axis=axis,
            dtype=np.dtype(np.float32 if is_centroid else np.uint32),
            n_entries=n_entries,
            fingerprint=fingerprint,
            pixel_size_um=pixel_size,
            metadata=_facts(run, kind, self._frames[0], drift, own_mz) | placing,
            max_count=pixels.most(sizes[pixels.order]),
            compressed=True,
            own_mz=own_mz,
            mobility=self._mobilities.steps if self._mobilities else None,
        )
        super().__init__(info, pixels, _CACHED_SHARE * (sizes + self._frames["n_scans"]), data)

    def _calibrate(self, run: Acquisition, is_centroid: bool) -> tuple[Axis, float]:
        """Return the axis, at the middle temperature, and the most ppm that a frame is off it."""
        frames, self._factors = self._frames, np.empty(len(self._frames))
        numbers, counts = np.unique(frames["calibration"], return_counts=True)
        self._calibrations = {
            n: TimsCalibration(run.path, run.calibrations.get(n, {"ModelType": 1}))
            for n in numbers.tolist()
        }
        for number, calibration in self._calibrations.items():
            own = frames["calibration"] == number
            self._factors[own] = calibration.factors(frames["t1"][own], frames["t2"][own])
        if not (np.abs(self._factors - 1) < 0.001).all():
            raise EntryError("a frame's temperature is out of range")
        usual = int(numbers[counts.argmax()])
        factors = self._factors[frames["calibration"] == usual]
        self._middle = middle = (factors.min() + factors.max()) / 2
        samples = np.arange(self._n_samples)
        mz = self._calibrations[usual].mz(samples, np.array([len(samples)]), np.array([middle]))
        if not (np.isfinite(mz).all() and (np.diff(mz) > 0).all()):
            raise EntryError("its calibration gives no rising m/z")
        return Axis(mz, centroid=is_centroid), 1e6 * float(factors.max() / middle - 1)

    def _estimate_profiles(self, data: Array) -> int:
        """Return a generous guess at the values that are not zero, which nothing records."""
        chosen = self._frames[:: len(self._frames) // 16 + 1]
        most = max(self._read_frames(data, frame[None], self._n_samples)[0][0] for frame in chosen)
        return int(max(most, 1)) * len(self._frames)

    def _points(self, region: Region, channels: range) -> Iterator[Block]:
        return self._read(region, channels, partial(self._decode, placed=False))

    def _binned(self, region: Region, channels: None) -> Iterator[Block]:
        return self._read(region, channels, partial(self._decode, is_binned=True))

    def _decode(
        self,
        data: Array,
        records: Array,
        channels: range | None,
        placed: bool = True,
        is_binned: bool = False,
    ) -> Decoded:
        frames, factors = self._frames[records], self._factors[records]
        if self._mobilities is None or is_binned:
            counts, indices, values = self._read_frames(data, frames, self._n_samples)
            mobility = None
        else:
            counts, indices, values, scans = self._read_frames(data, frames, self._n_samples, True)
            mobility = self._mobilities.of_points(frames, scans)
        if not self.info.own_mz:
            return counts, indices, values, None, mobility
        (_, first), *others = self._calibrations.items()
        mz = first.mz(indices, counts, factors) if others or not is_binned else None
        for number, calibration in others:
            own = np.repeat(frames["calibration"] == number, counts)
            mz = np.where(own, calibration.mz(indices, counts, factors), cast(Array, mz))
        if not placed:
            numbers = np.empty(len(values), np.uint32)
        elif others:
            numbers = nearest_channels(self.info.axis, cast(Array, mz))
        else:
            numbers = first.samples(indices, counts, factors / self._middle, self._n_samples)
        return counts, numbers, values, mz, mobility


def _wants_profiles(run: Acquisition, spectra: str | None) -> bool:
    """Check that a run is of a kind that can be read, and has the spectra that are asked for."""
    settings, path = run.settings, run.path
    if (compression := settings.get("TimsCompressionType")) != ("2" if run.has_mobility else "3"):
        raise MassImageError(
            f"{path}: its frames have compression type {compression}, "
            f"which cannot be read; {_EXPORT}."
        )
    held = ["centroid"] * (run.has_mobility or settings.get("HasLineSpectra") == "1")
    held += ["profile"] * (not run.has_mobility and settings.get("HasProfileSpectra") == "1")
    if (chosen := spectra or next(iter(held), "centroid")) not in held:
        raise MassImageError(f"{path}: it has no {chosen} spectra; leave out that option.")
    if chosen == "centroid" and (scale := settings.get("PeakListIndexScaleFactor", "1")) != "1":
        way = "open its profile spectra" if "profile" in held else _EXPORT
        raise MassImageError(
            f"{path}: its centroids are stored with PeakListIndexScaleFactor = {scale}, "
            f"which cannot be read; {way}."
        )
    return chosen == "profile"


def _count_samples(run: Acquisition) -> int:
    text = run.settings.get("DigitizerNumSamples", "")
    if not (text.isdecimal() and len(text) < 19 and int(text) > 1):
        raise EntryError("DigitizerNumSamples is no number of samples")
    check_limit(run.path, "channels", int(text), MAX_CHANNELS)
    return int(text)


def _whole_frames(run: Acquisition, kind: str, data: Array) -> Array:
    """Return the frames of one kind, without those at which the run broke off."""
    offsets = np.sort(run.frames["offset"])[::-1]
    last = next((offset for offset in offsets if decoding.is_whole(data, int(offset))), -1)
    listed = run.frames[run.kinds[kind]]
    frames = listed[(listed["offset"] >= 0) & (listed["offset"] <= last)]
    frames = frames[is_placed(frames)] if run.is_raster else frames
    warn_of_interruption(run.path, len(frames), len(listed), "frames")
    if len(frames) == len(listed) and run.settings.get("ClosedProperly") == "0":
        warn(run.path, f"it was interrupted; its {len(frames):,} whole frames were kept.")
    for name, size in (("n_points", 12), ("n_scans", 8)):
        most = size * int(frames[name].max())
        check_limit(run.path, "bytes in one frame", most, MAX_DECOMPRESSED_BYTES)
    used = frames[frames["n_points"] != 0]
    is_timed = (used["n_scans"] > 0) & (used["accumulation"] > 0)
    if min(frames["n_points"].min(), frames["n_scans"].min()) < 0 or (
        run.has_mobility and not is_timed.all()
    ):
        raise EntryError("a frame's number of points, of scans or of milliseconds is impossible")
    return np.asarray(frames)


def _facts(run: Acquisition, kind: str, first: Any, drift: float, own_mz: bool) -> dict[str, Any]:
    facts: dict[str, Any] = {
        "scans": kind,
        "polarity": POLARITY_NAMES.get(int(first["polarity"])),
        "ms_level": 2 if first["type"] else 1,
        "precursor": float(first["precursor"]) or None,
        "analyzer": "tof",
        **{key: run.settings.get(name, "").strip() or None for name, key in _SETTINGS.items()},
        "temperature_drift_ppm": float(f"{drift:.2g}"),
    }
    if run.has_mobility:
        facts["mobility"] = "summed, unless a window has a range of 1/K0"
        facts["intensity_unit"] = "counts per 100 ms of accumulation, as in Bruker's software"
    if own_mz:
        facts[BINNING] = (
            "Spectra are drawn at the digitiser's samples; ion images use each point's own m/z."
        )
    return {key: value for key, value in facts.items() if value is not None}
