"""Binned images against dense numpy."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.engine.entries import tidy_channels, to_dense
from napari_mspix.engine.sums import scan
from napari_mspix.formats.table import WRITERS
from napari_mspix.model.data.facts import write_facts
from napari_mspix.processing.binning.reader import BinnedReader
from tests.images import block_means, dense, random_cube, write_mspix

MZ = np.arange(10.0, 70, 10)
WINDOW = nm.Window(15, 45)
pytestmark = pytest.mark.filterwarnings("ignore:.*bins of . × . leave out")


def summed(values, side, sampled=None):
    """Return the sums of the wholly sampled bins, and which those are."""
    rows, columns = values.shape[0] // side, values.shape[1] // side

    def cut(array):
        own = array[: rows * side, : columns * side]
        return own.reshape(rows, side, columns, side, *array.shape[2:])

    whole = cut(np.ones(values.shape[:2], bool) if sampled is None else sampled).all(axis=(1, 3))
    sums = cut(values).sum(axis=(1, 3), dtype="f8" if values.dtype.kind == "f" else "i8")
    sums[~whole] = 0
    return sums, whole


@pytest.mark.parametrize("side", [3, 4])
def test_the_scattered_empty_pixels_of_an_mspix_count_as_zeros(tmp_path, side):
    cube = np.random.default_rng(0).poisson(0.04, (41, 50, 6)).astype(np.uint8)
    sparse = nm.MassImage.from_array(cube, MZ, sampled=cube.any(axis=2))
    with nm.open(nm.write(sparse, tmp_path / "a.mspix")) as image:
        sums = summed(cube, side)[0]
        assert_is(analysis.bin_pixels(image, side), sums, sums.any(axis=2))


def from_blocks(image):
    info, cube = image.source.info, np.zeros((*image.shape, len(image.mz)))
    for block in image.source.blocks(nm.Region.whole(image.shape)):
        assert block.intensities.dtype == info.dtype
        cube[block.region.slices] = to_dense(tidy_channels(block, info), len(image.mz), "f8")
    return cube


def assert_is(binned, cube, sampled):
    ion, tic = cube[..., 1:4].sum(axis=2), cube.sum(axis=2)
    assert_array_equal(binned.sampled(), sampled)
    assert_allclose(from_blocks(binned), cube, rtol=1e-12)
    assert_allclose(dense(binned), cube, rtol=1e-12)
    for level in (0, 1, 2):
        assert_allclose(binned.tic(level), block_means(tic, level), rtol=1e-12)
        both = binned.ion_images([WINDOW, "60 ± 1"], level).compute()
        assert_allclose(both, [block_means(x, level) for x in (ion, cube[..., 5])], rtol=1e-12)
    largest = np.where(cube.max(axis=2) == 0, np.inf, cube.max(axis=2))
    assert_allclose(binned.read(WINDOW, 0, "max"), ion / largest)
    mask = np.random.default_rng(0).random(sampled.shape) < 0.5
    for roi, inside in ((None, sampled), (nm.Roi.from_mask(mask), mask & sampled)):
        assert_allclose(binned.spectrum(roi, "mean").intensity, cube[inside].mean(axis=0))
        assert_allclose(binned.spectrum(roi, "max").intensity, cube[inside].max(axis=0))


@pytest.mark.usefixtures("small_tiles")
@pytest.mark.parametrize(("side", "is_indexed"), [(2, True), (3, False), (4, False), (6, True)])
def test_a_file_is_summed_exactly(tmp_path, side, is_indexed):
    cube = random_cube(side, (20, 27, 6), density=0.6)[0]
    path = write_mspix(
        tmp_path / "a.mspix", cube, MZ, shuffle=1, pixel_height_um=2, pixel_width_um=3
    )
    with nm.open(path) as image:
        binned = analysis.bin_pixels(image, side)
        if is_indexed:
            binned.build_index()
        assert image.has_index == binned.has_index == is_indexed
        assert binned.pixel_size_um == (2 * side, 3 * side)
        assert binned.ion_image(WINDOW).dtype.kind == "i"
        assert_is(binned, *summed(cube, side))


@pytest.mark.parametrize("is_cut_up", [False, True])
def test_a_level_leaves_out_the_pixels_that_no_bin_has(tmp_path, monkeypatch, request, is_cut_up):
    if is_cut_up:
        request.getfixturevalue("small_tiles")
    cube = np.random.default_rng(0).poisson(0.5, (23, 31, 60)).astype("u2")
    with nm.open(write_mspix(tmp_path / "a.mspix", cube, np.arange(60.0) + 1, shuffle=1)) as image:
        image.build_index()
        binned = analysis.bin_pixels(image, 4)
        monkeypatch.setattr(BinnedReader, "_in_bins", None)
        for level in (1, 2):
            for low, high in ((6, 7), (0, 3), (41, 60)):
                expected = block_means(summed(cube, 4)[0][..., low:high].sum(axis=2), level)
                assert_allclose(binned.ion_image(nm.Window(low + 1, high), level), expected)


@pytest.mark.parametrize("side", [1, 2, 3])
def test_a_bin_with_an_unsampled_pixel_is_unsampled(side):
    random = np.random.default_rng(side)
    cube, sampled = random.random((13, 18, 6)).astype("f4"), random.random((13, 18)) < 0.95
    binned = analysis.bin_pixels(nm.MassImage.from_array(cube, MZ, sampled=sampled), side)
    assert_is(pickle.loads(pickle.dumps(binned)), *summed(cube, side, sampled))


def test_ragged_sections_of_one_intensity_have_one_mean():
    rows, columns = np.ogrid[:40, :50]
    discs = {f"r{r}": np.hypot(rows - 20, columns - 25) < r for r in (7, 13, 40)}
    flat = np.full((40, 50, 6), 5, "u2")
    study = nm.combine({n: nm.MassImage.from_array(flat, MZ, sampled=m) for n, m in discs.items()})
    with pytest.warns(nm.MassImageWarning, match=r"up to \d+% of the measured pixels of r7, r13"):
        binned = analysis.bin_pixels(study, 3)
    table = analysis.roi_table(binned, None, ["10 ± 1"])
    assert table[["section", "mean", "sd"]].to_numpy().tolist() == [[n, 45, 0] for n in discs]
    assert "leave out" in table.attrs["warnings"][0]
    with pytest.raises(nm.MassImageError, match="no bin of 12 × 12 pixels of r7 was wholly"):
        analysis.bin_pixels(study, 12)


@pytest.mark.parametrize("side", [2, 3])
def test_a_study_keeps_its_sections_and_their_sizes(side):
    cubes = [random_cube(n, (11 + n, 14, 6))[0] for n in range(3)]
    sections = [nm.MassImage.from_array(cube, MZ, pixel_size_um=(2, 2)) for cube in cubes]
    study = nm.combine(dict(zip("abc", sections, strict=True)))
    binned = analysis.bin_pixels(study, side)
    assert_is(binned, *summed(dense(study), side, study.sampled().compute()))
    assert sum(region.size for region in binned.sections.values()) == binned.sampled().sum()
    assert [s.pixel_size_um for s in binned.source.info.sections] == [(2 * side, 2 * side)] * 3


def test_regions_keep_the_bins_that_lie_wholly_in_them_after_a_crop(tmp_path):
    regions = {"R1": np.array([(row, 3, 9) for row in range(1, 7)]), "dot": np.array([(8, 2, 3)])}
    facts = write_facts({}, (10, 12), 6, regions=regions)
    image = nm.MassImage.from_array(np.ones((10, 12, 6), "u2"), MZ, metadata=facts)
    box = nm.Roi.rectangle((1, 2), (8, 11))
    with nm.open(nm.write(image, tmp_path / "a.mspix", roi=box)) as cropped:
        binned = analysis.bin_pixels(cropped, 2)
        found = {name: roi.bounds(binned.shape) for name, roi in binned.regions.items()}
    assert found == {"R1": nm.Region(0, 3, 1, 3)}


def test_sums_outgrow_the_files_type_in_every_format(tmp_path):
    image = nm.MassImage.from_array(np.full((34, 34, 6), 255, "u1"), MZ)
    binned = analysis.bin_pixels(image, 17)
    for writer in (writer for writer in WRITERS if not writer.is_table):
        with nm.open(
            nm.write(binned, tmp_path / f"{writer.name}{writer.suffixes[0]}", writer.name)
        ) as again:
            assert_array_equal(dense(again), np.full((2, 2, 6), 255 * 17**2), writer.name)


def test_64_bit_sums_are_exact_or_refused():
    def binned(value):
        return analysis.bin_pixels(nm.MassImage.from_array(np.full((2, 2, 1), value, "i8")), 2)

    assert binned(2**60 + 1).read().tolist() == [[2**62 + 4]]
    with pytest.raises(nm.MassImageError, match="does not fit in 64 bits"):
        binned(2**62).read()


@pytest.mark.usefixtures("few_exact")
def test_points_keep_their_own_mz_and_centroids_their_peaks(tmp_path):
    from pyimzml.ImzMLWriter import ImzMLWriter

    random, true = np.random.default_rng(0), np.array([300.1, 500.2, 700.3])
    mz, values = (
        true * (1 + 1e-6 * random.normal(size=(12, 12, 3))),
        random.integers(9, 99, (12, 12, 3)),
    )
    with ImzMLWriter(str(tmp_path / "a.imzML"), mode="processed", spec_type="centroid") as writer:
        for row, column in np.ndindex(12, 12):
            writer.addSpectrum(mz[row, column], values[row, column], (column + 1, row + 1, 1))
    with warnings.catch_warnings(action="ignore"), nm.open(tmp_path / "a.imzML") as raw:
        assert raw.source.info.own_mz
        image = raw.with_mz(raw.mz + 1)
        binned = analysis.bin_pixels(image, 4)
        expected = summed((values * (mz <= true))[..., 1], 4)[0]
        assert_array_equal(binned.ion_image(nm.Window(501, 501.2)), expected)
        with nm.open(nm.write(binned, tmp_path / "b.mspix")) as again:
            assert_array_equal(again.ion_image(nm.Window(501, 501.2)), expected)
        peaks = analysis.find_peaks(binned.spectrum())
        assert len(peaks) == 3
        assert peaks == analysis.find_peaks(image.spectrum())


def test_a_power_of_two_takes_its_totals_from_the_image_under_it(tmp_path, monkeypatch):
    cube = random_cube(0, (16, 24, 6))[0]
    with nm.open(write_mspix(tmp_path / "a.mspix", cube, MZ)) as image:
        image.tic().compute()
        monkeypatch.setattr(scan, "add_window", None)
        monkeypatch.setattr(type(image.source), "_blocks", None)
        binned = analysis.bin_pixels(image, 4)
        assert_array_equal(binned.tic(), summed(cube.sum(axis=2), 4)[0])
        assert binned.spectrum().n_pixels == 24


@pytest.mark.parametrize("side", [0, -2, 7])
def test_a_bin_must_fit_the_image(side):
    with pytest.raises(nm.MassImageError, match=f"array: .* from 1 to 6 on a side, not {side}"):
        analysis.bin_pixels(nm.MassImage.from_array(np.ones((6, 9, 1))), side)
