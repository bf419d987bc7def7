"""Aligning pictures: a whole slide's memory, and seeded trials on real sections.

    python -m benchmarks.registration DATA_FOLDER [FIRST_SEED] [KIND ...]

The folder holds ``study/bladder.h5`` and ``zinc/``. The kinds are those of `TRIALS`, and "slide".
"""

import sys
import tempfile
from collections import Counter
from pathlib import Path

import h5py
import numpy as np
import tifffile
from scipy import ndimage

import napari_mspix as nm
from benchmarks.harness import Run, peak_memory
from napari_mspix.analysis.registration import register
from napari_mspix.analysis.tissue.finding import find_tissue
from napari_mspix.formats.pictures import open_picture
from napari_mspix.model.errors import recorded_warnings
from napari_mspix.model.geometry.grids import to_pixels
from tests.analysis.stains import Specimen, invented, miss, stain

#: How many trials there are of each kind of picture.
TRIALS = {"same": 50, "other": 50, "neighbour": 24, "bent": 20}
#: An image, what its stain is made from, and how many columns the image lags behind that.
Sections = dict[str, tuple[nm.MassImage, Specimen, float]]


def run(bench: Run) -> None:
    side, path = 3000 if bench.toy else 40_000, bench.folder / "slide.ome.tif"
    cube, specimen = invented(0, 160)
    small, truth = stain(specimen, 0)
    try:
        factor = _write_slide(path, small, side)
        memory, alignment = peak_memory(_open_align_and_pan, path, cube)
    finally:
        path.unlink(missing_ok=True)
    error = miss(alignment, truth @ np.linalg.inv(to_pixels(factor)), specimen.tissue)
    assert error < 1, f"the slide is {error:.1f} pixels off"
    bench.memory(f"A {side:,}² slide opened, aligned and panned", memory, 1)


def _write_slide(path: Path, small: np.ndarray, side: int) -> float:
    """Enlarge a picture into a pyramid of JPEG tiles, and return by how much."""
    from PIL import Image

    length = max(small.shape)
    square = Image.fromarray(
        np.pad(small, [(0, length - n) for n in small.shape[:2]] + [(0, 0)], "edge")
    )

    def tiles(size: int):
        for top in range(0, size, 512):
            for left in range(0, size, 512):
                box = np.array([left, top, min(left + 512, size), min(top + 512, size)])
                shape, part = (box[2:] - box[:2]).tolist(), (box * length / size).tolist()
                yield np.asarray(square.resize(shape, Image.Resampling.BILINEAR, part))

    options = {"dtype": np.uint8, "tile": (512, 512), "compression": "jpeg", "photometric": "rgb"}
    with tifffile.TiffWriter(path, bigtiff=True, ome=True) as file:
        for step in (1, 4, 16, 64):
            place, size = {"subifds": 3} if step == 1 else {"subfiletype": 1}, side // step
            file.write(tiles(size), shape=(size, size, 3), buffersize=2**25, **place, **options)
    return side / length


def _open_align_and_pan(path: Path, cube: np.ndarray):
    alignment = register(nm.MassImage.from_array(cube), path)
    for level in open_picture(path).levels:
        for start in np.linspace(0, max(len(level) - 2560, 0), 40).astype(int):
            assert level[start : start + 1440, start : start + 2560].any()
    return alignment


def sections(folder: Path) -> Sections:
    """Part each real section's ions: some decide the stain, and only the others are registered."""
    found, masks = {}, dict(np.load(folder / "zinc/tissue_masks.npz"))
    for path in [folder / "study/bladder.h5", *sorted(folder.glob("zinc/*.h5"))]:
        with h5py.File(path) as file, nm.open(path) as whole:
            cube, mz = file["peaks"][:], whole.mz
            if path.stem == "bladder":
                (roi,) = find_tissue(whole).values()
                tissue, hidden = roi.mask(nm.Region.whole(whole.shape)), np.arange(len(mz)) % 2 == 1
            else:
                tissue, hidden = masks[path.stem] == 1, np.arange(len(mz)) == 0  # phosphorus
        lag = 0 if path.stem == "bladder" else _lag(cube)
        image = nm.MassImage.from_array(cube[..., ~hidden], mz[~hidden])
        found[path.stem] = image, Specimen(tissue, cube[..., hidden]), lag
    return found


def _lag(cube: np.ndarray) -> float:
    """The elements are measured in turn while the laser moves, so their images are shifted."""
    from skimage.registration import phase_cross_correlation

    planes = np.sqrt(np.minimum(cube, np.quantile(cube, 0.9, axis=(0, 1))).clip(0))
    first, *others = (ndimage.gaussian_laplace(plane, 1) for plane in np.moveaxis(planes, -1, 0))
    options = {"upsample_factor": 50, "normalization": None}
    return np.mean([phase_cross_correlation(other, first, **options)[0][1] for other in others])


def trial(real: Sections, kind: str, seed: int) -> tuple[str, float, float]:
    """Return what happened, and the largest error on the tissue where there is a true answer.

    The second error takes the elements' lag for part of the true answer, and the first does not.
    Zinc sections with the same letter are one set. Sets A and B resemble each other too.
    """
    random, (bladder, *zinc) = np.random.default_rng([seed, 1]), real
    name = bladder if seed % 3 == 0 and kind != "neighbour" else str(random.choice(zinc))
    strangers = [other for other in real if other[3] != name[3]]
    neighbours = [other for other in zinc if other[3] == name[3] and other != name]
    shown = str(random.choice({"other": strangers, "neighbour": neighbours}.get(kind, [name])))
    beside = random.choice([other for other in strangers if other != bladder], 2 * (seed % 4 == 1))
    picture, truth = stain(
        real[shown][1],
        seed,
        others=[real[other][1] for other in beside],
        is_dark=seed % 7 == 2,
        bend=random.uniform(0.7, 2) if kind == "bent" else 0,
    )
    with recorded_warnings() as warnings:
        try:
            alignment = register(real[name][0], picture)
        except nm.MassImageError:
            return "refused", np.nan, np.nan
    _, specimen, lag = real[name]
    truths = truth, np.array([[1, 0, 0], [0, 1, lag], [0, 0, 1]]) @ truth
    errors = (miss(alignment, one, specimen.tissue) if kind == "same" else np.nan for one in truths)
    return "warned" if warnings else "silent", *errors


def main(folder: str, first: str = "0", *kinds: str) -> None:
    real = sections(Path(folder))
    for kind in kinds or [*TRIALS, "slide"]:
        if kind == "slide":
            with tempfile.TemporaryDirectory() as scratch:
                run(Run(Path(scratch), toy=False))
            continue
        results = []
        for seed in range(int(first), int(first) + TRIALS[kind]):
            results.append(trial(real, kind, seed))
            print(kind, seed, *results[-1], file=sys.stderr)
        outcomes, *both = map(np.array, zip(*results, strict=True))
        print(f"{kind}: {dict(Counter(outcomes.tolist()))}", flush=True)
        for title, errors in zip(("as stored", "with the lag"), both, strict=True):
            if kind == "same":
                print(
                    f"  {title}: {(errors <= 1).sum()} within one pixel, "
                    f"{(errors[outcomes == 'silent'] > 1).sum()} beyond it without a warning; "
                    f"median {np.nanmedian(errors):.2f}, worst {np.nanmax(errors):.2f}"
                )


if __name__ == "__main__":
    main(*sys.argv[1:])
