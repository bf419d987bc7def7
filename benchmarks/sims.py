"""*sims* beside the reference library, whose every answer must equal ours."""

import statistics
from pathlib import Path

import mspix
import numpy as np

import napari_mspix as nm
from benchmarks.datasets import SIMS, windows
from benchmarks.harness import Run, timed
from benchmarks.profile import normalised
from napari_mspix.engine import cache

_REPEATS = 7


def run(bench: Run) -> None:
    cache.clear()
    loose = SIMS.path(bench)
    reference = mspix.Mspix(str(loose))
    packed = Path(f"{loose.with_suffix('')}-gzip.mspix")
    if not packed.exists():
        reference.save(str(packed.with_suffix("")), format="packed", compression="gzip")
    with nm.open(loose) as image:
        # Each row takes new windows, with 7% of the ions; the first of each only warms up.
        chosen = windows(image, 0.07, 3 * (_REPEATS + 1))
        _ion_images(bench, "loose, no index", image, reference, chosen[0::3], 8)
        _spectra(bench, image, reference)
        normalised(bench, "*sims*", image, chosen)
        image.build_index()
        normalised(bench, "*sims*, indexed", image, chosen)
        _ion_images(bench, "indexed", image, reference, chosen[1::3], 30)
    with nm.open(packed) as image:
        _ion_images(
            bench, "packed gzip, no index", image, mspix.Mspix(str(packed)), chosen[2::3], 4
        )


def _ion_images(
    bench: Run, how: str, image: nm.MassImage, reference: mspix.Mspix, chosen: list, target: float
) -> None:
    times = []
    for window in chosen:
        channels = image.axis.channels(window)
        ours, found = timed(lambda w: image.ion_image(w).compute(), window)
        theirs, expected = timed(reference.ion_image, channels[0], channels[-1])
        np.testing.assert_array_equal(found, expected)
        times.append((ours, theirs))
    _report(bench, f"*sims* ion image, {how}", times, target)


def _spectra(bench: Run, image: nm.MassImage, reference: mspix.Mspix) -> None:
    side, times = min(1000, image.shape[0] // 4), []
    # The reference adds up in the stored type, so its 8-bit sums wrap; compare them so.
    for corner in np.linspace(1, image.shape[0] - side, _REPEATS + 1).astype(int):
        roi = nm.Roi.rectangle((corner, corner), (corner + side - 1, corner + side - 1))
        span = np.arange(corner, corner + side)
        pixels = (span[:, None] * image.shape[1] + span).ravel()
        ours, spectrum = timed(image.spectrum, roi)
        theirs, (channels, sums) = timed(reference.get_pixels, pixels)
        np.testing.assert_array_equal(np.flatnonzero(spectrum.intensity), channels)
        np.testing.assert_array_equal(spectrum.intensity[channels].astype(sums.dtype), sums)
        assert spectrum.intensity.sum() == reference.pixel_intensities.ravel()[pixels].sum()
        times.append((ours, theirs))
    _report(bench, f"*sims* spectrum of {side**2:,} pixels", times, 80)


def _report(bench: Run, work: str, times: list[tuple[float, float]], target: float) -> None:
    ours, theirs = (statistics.median(column) for column in zip(*times[1:], strict=True))
    bench.faster(work, ours, "reference", theirs, target)
