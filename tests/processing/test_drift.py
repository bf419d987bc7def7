import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.engine import remote
from tests.points import Points

IONS = np.geomspace(200, 900, 24)
REFERENCES, OTHERS = IONS[1::5], np.delete(IONS, np.s_[1::5])
SHAPE = (20, 16)
ROWS = np.repeat(np.linspace(-1, 1, SHAPE[0]), SHAPE[1] * len(IONS))


def drifting(errors=5 * ROWS, share=0.8):
    random, size = np.random.default_rng(0), len(ROWS)
    mz = np.tile(IONS, size // len(IONS)) * (1 + 1e-6 * (errors + random.normal(0, 0.7, size)))
    kept = (random.random(size) < share) | (np.arange(size) % len(IONS) == 11)
    pixels, values = np.arange(size) // len(IONS), random.uniform(1, 9, size).astype("f4")
    return Points(SHAPE, pixels[kept], mz[kept], values[kept], np.ones(SHAPE, bool))


@pytest.fixture(params=["exact axis", "bins"])
def opened(request, tmp_path):
    if request.param == "bins":
        request.getfixturevalue("few_exact")
    images = []

    def write_and_open(points):
        images.append(nm.open(points.write(tmp_path / f"{len(images)}.imzML")))
        return images[-1]

    yield write_and_open
    for image in images:
        image.close()


def errors_of(image, ions=OTHERS):
    return np.array([analysis.mass_error_image(image, mz, 15).compute() for mz in ions])


def test_the_error_is_the_weighted_mean_of_the_points_in_reach(opened, small_tiles):
    points = Points.random()
    image, true = opened(points), points.mz[4]
    window = nm.Window.around(true, ppm=10)
    weights = points.image(window.low, window.high)
    moments = points.image(window.low, window.high, values=points.values * (points.mz - true))
    expected = 1e6 * moments / np.where(weights, weights, np.nan) / true
    assert np.isnan(expected).any()
    assert_allclose(analysis.mass_error_image(image, true), expected, atol=1e-6)
    shifted = analysis.mass_error_image(image.with_mz(image.mz * (1 + 1e-7)), true)
    assert np.nanmedian(shifted.compute() - expected) == pytest.approx(0.1, abs=1e-3)


@pytest.mark.parametrize(
    "errors",
    [
        5 * ROWS,
        2 + ROWS * np.tile(IONS, SHAPE[0] * SHAPE[1]) / 200,
        np.repeat(np.random.default_rng(1).uniform(-5, 5, SHAPE[0] * SHAPE[1]), len(IONS)),
    ],
    ids=["down the image", "growing with m/z", "from pixel to pixel"],
)
def test_other_ions_end_up_within_their_own_scatter(opened, errors):
    points = drifting(errors)
    image = opened(points)
    corrected = analysis.correct_drift(image, REFERENCES)
    before, after = errors_of(image), errors_of(corrected)
    assert np.nanstd(after) < 0.85 < 1.5 < np.nanstd(before)
    assert abs(np.nanmean(after)) < 0.1
    assert_array_equal(corrected.tic(), points.image())
    report = corrected.metadata["drift_correction"]
    assert report["spread_before_ppm"] == pytest.approx(np.nanstd(before), rel=0.35)
    assert report["spread_after_ppm"] == pytest.approx(np.nanstd(after), rel=0.1)
    assert len(analysis.find_peaks(corrected.spectrum())) == len(IONS)


def test_a_corrected_image_is_exact_indexed_converted_and_pickled(opened, tmp_path):
    points = drifting()
    corrected = analysis.correct_drift(opened(points), REFERENCES)
    blocks = corrected.source.blocks(nm.Region.whole(SHAPE))
    mz = np.concatenate([block.mz for block in blocks])
    windows = [nm.Window.around(x, ppm=ppm) for x in mz[::999] for ppm in (0, 1)]
    expected = [points.image(w.low, w.high, mz) for w in windows]
    assert_array_equal([corrected.read(w) for w in windows], expected)
    corrected.build_index()
    with nm.open(nm.write(corrected, tmp_path / "b.mspix")) as copy:
        for image in (corrected, copy, pickle.loads(pickle.dumps(corrected))):
            assert_array_equal([image.read(w) for w in windows], expected)
    while remote._recent:
        remote._recent.popitem()[1].close()


def test_pixels_without_references_are_kept_and_counted(opened):
    points = drifting()
    kept = (points.pixels >= 7) | (np.abs(points.mz[:, None] - REFERENCES).min(axis=1) > 1)
    points = replace(
        points, pixels=points.pixels[kept], mz=points.mz[kept], values=points.values[kept]
    )
    image = opened(points)
    with pytest.warns(nm.MassImageWarning) as caught:
        corrected = analysis.correct_drift(image, [*REFERENCES, 1234.5])
    assert ["1234.5" in str(caught[0].message), "7 of 320" in str(caught[1].message)] == [True] * 2
    assert corrected.metadata["drift_correction"]["pixels_without_references"] == 7
    assert_array_equal(errors_of(corrected)[:, 0, :7], errors_of(image)[:, 0, :7])
    assert_array_equal(corrected.tic(), points.image())


def test_a_correction_that_makes_it_worse_warns(opened):
    with pytest.warns(nm.MassImageWarning, match="worse.* from 0.[67]. to (0.9|1.0). ppm"):
        analysis.correct_drift(opened(drifting(0 * ROWS)), [IONS[11]])


def test_a_neighbour_beside_one_reference_does_no_harm(opened):
    points = drifting(3 * ROWS)
    beside = (np.abs(points.mz - REFERENCES[0]) < 1) & (points.pixels % 3 == 0)
    points.mz[beside] *= 1 + 6e-6
    assert np.nanstd(errors_of(analysis.correct_drift(opened(points), REFERENCES))) < 0.85


def test_a_profile_on_a_shared_axis_is_corrected_by_its_apexes():
    mz, shifts = np.arange(499.9, 500.3, 0.001), np.linspace(-20, 20, 12)[:, None, None] * 1e-6
    cube = sum(np.exp(-(((mz - at * (1 + shifts)) / 0.005) ** 2)) for at in (500, 500.2))
    corrected = analysis.correct_drift(nm.MassImage.from_array(cube, mz), [500], ppm=50)
    assert np.abs(analysis.mass_error_image(corrected, 500.2, 50)).max() < 0.3


@pytest.mark.parametrize(
    ("references", "ppm", "cause"),
    [([], 10, "one or more"), (["x"], 10, "'x'"), ([500], 0, "ppm"), ([77.7], 10, "no pixel")],
)
def test_unusable_references_are_refused(opened, references, ppm, cause):
    with pytest.raises(nm.MassImageError, match=cause):
        analysis.correct_drift(opened(Points.random()), references, ppm)


def test_saved_work_corrects_again(opened, tmp_path):
    image = opened(drifting())
    work = analysis.SavedWork(analysis.SavedSource.of(image), drift=(tuple(REFERENCES), 10))
    loaded = analysis.load_work(analysis.save_work(work, tmp_path / "a.mspix.json"))
    assert loaded == work
    with loaded.open() as corrected:
        assert np.nanstd(errors_of(corrected, OTHERS[:3])) < 0.85


@pytest.mark.parametrize("wrong", [0, 2, 4])
def test_a_reference_with_a_wrong_mass_is_named_and_does_little_harm(opened, wrong):
    references = REFERENCES * (1 - 4e-6 * (np.arange(5) == wrong))
    with pytest.warns(nm.MassImageWarning, match=f"m/z {references[wrong]:.8g} is .[34]"):
        corrected = analysis.correct_drift(opened(drifting(3 * ROWS, 0.95)), references)
    assert len(corrected.metadata["drift_correction"]["references_misplaced"]) == 1
    assert np.abs(np.nanmean(errors_of(corrected), axis=(1, 2))).max() < 1
