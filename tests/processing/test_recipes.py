"""An image keeps what was done to it, and a format says what it cannot keep."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.engine.image import derive
from napari_mspix.engine.views.cropping import Crop
from tests.images import dense, random_cube, write_mspix
from tests.processing.test_contract import MZ, PEAKS, READ_BACK, profiles

each_format = pytest.mark.parametrize("writer", READ_BACK, ids=lambda writer: writer.name)


def rewritten(image, writer, folder, **options):
    path = folder / f"written{writer.suffixes[0]}"
    return nm.open(nm.write(image, path, writer.name, **options))


@each_format
def test_a_corrected_image_reopens_with_its_three_peaks(writer, tmp_path):
    flat = analysis.remove_baseline(
        nm.MassImage.from_array(profiles(0), MZ), half_width=30, smoothing=3
    )
    with rewritten(flat, writer, tmp_path) as again:
        found = analysis.find_peaks(again.spectrum())
        assert_allclose([peak.mz for peak in found], PEAKS, atol=0.005)
        with pytest.raises(nm.MassImageError, match="removed already"):
            analysis.remove_baseline(again, half_width=30)


@each_format
def test_a_study_reopens_with_its_sections_and_their_own_steps(writer, tmp_path):
    low, high = (
        nm.MassImage.from_array(np.full(s, v, "u2"), [10, 20])
        for s, v in (((3, 4, 2), 1), ((2, 2, 2), 9))
    )
    moved = analysis.fit_mz_correction([20], [20.0]).apply(high)
    study = nm.combine({"a <&>": low, 'b "µ"': moved})
    with rewritten(study, writer, tmp_path) as again:
        table = analysis.roi_table(again, None, [nm.Window(9, 11)])
        assert table[["section", "n_pixels", "mean"]].values.tolist() == [
            ["a <&>", 12, 1],
            ['b "µ"', 4, 9],
        ]
        assert [s.recipe for s in again.source.info.facts.sections] == [(), moved.recipe]


@pytest.mark.parametrize(
    ("format", "lost"),
    [("imzml", "the names of channels"), ("massvision-csv", "which pixels were not measured")],
)
def test_writing_warns_of_what_a_format_drops(format, lost, tmp_path):
    sampled = np.arange(6).reshape(2, 3) > 0
    cube = np.ones((2, 3, 2), "u2") * sampled[..., None]
    image = nm.MassImage.from_array(cube, [31, 57], names=["31P", "57Fe"], sampled=sampled)
    suffix = next(writer.suffixes[0] for writer in READ_BACK if writer.name == format)
    with pytest.warns(nm.MassImageWarning, match=f"does not keep .*{lost}"):
        nm.write(image, tmp_path / f"x{suffix}", format)
    with warnings.catch_warnings(action="error"):
        nm.write(image, tmp_path / "x.mspix")


def test_users_metadata_is_not_taken_for_a_list_of_channels(tmp_path):
    own = {"stage_xyz_mm": [10, 20, 30], "study_sections": "mine", "baseline_removed": "by eye"}
    image = nm.MassImage.from_array(np.ones((2, 2, 3), "u2"), [1, 2, 3], metadata=own)
    with nm.open(nm.write(image, tmp_path / "all.mspix")) as whole:
        for number, source in enumerate((image, whole)):
            path = nm.write(source, tmp_path / f"{number}.mspix", window=nm.Window(1.5, 4))
            with nm.open(path) as part:
                assert own.items() <= part.metadata.items()
                assert len(part.sections) == 1
                assert part.source.info.facts.baseline is None


def test_two_crops_of_one_size_have_their_own_totals(tmp_path):
    cube, mz = random_cube(shape=(8, 8, 5))
    with nm.open(write_mspix(tmp_path / "a.mspix", cube, mz)) as image:
        for top in (0, 4):
            roi = nm.Roi.rectangle((top, 0), (top + 3, 7))
            with derive(image, Crop.of(roi, image.source.info)) as crop:
                assert_array_equal(crop.read(), cube[top : top + 4].sum(axis=2))


def test_replay_does_only_what_is_left(tmp_path):
    with nm.open(write_mspix(tmp_path / "a.mspix", profiles(0), MZ)) as raw:
        flat = analysis.remove_baseline(raw, half_width=30)
        whole = analysis.fit_mz_correction([101.5], [101.5001]).apply(flat)
        with nm.replay(nm.write(flat, tmp_path / "flat.mspix"), whole.recipe) as again:
            assert again.recipe == whole.recipe
            assert_array_equal(again.mz, whole.mz)
            assert_array_equal(dense(again), dense(whole))


def test_replay_warns_of_a_calibration_that_does_not_suit_the_new_data():
    fit = analysis.fit_mz_correction([101.45], [101.5])
    recipe = fit.apply(nm.MassImage.from_array(profiles(0), MZ * 101.45 / 101.5)).recipe
    with pytest.warns(nm.MassImageWarning, match=r"fitted to other data.* (\+4\d\d ppm|not found)"):
        nm.replay(nm.MassImage.from_array(profiles(1), MZ), recipe)


def test_a_step_of_a_later_release_is_kept_and_told_but_not_done(tmp_path):
    record = {"step": "polish", "text": "It was polished.", "with": {"grit": 400}}
    image = nm.MassImage.from_array(
        profiles(0), MZ, metadata={"napari-mspix": {"recipe": [record]}}
    )
    with nm.open(nm.write(image, tmp_path / "x.imzML")) as again:
        assert [step.to_record() for step in again.recipe] == [record]
        with pytest.raises(nm.MassImageError, match="cannot be done again: It was polished"):
            nm.replay(nm.MassImage.from_array(profiles(1), MZ), again.recipe)


@pytest.mark.parametrize("ppm", [0, 150])
def test_a_replayed_calibration_is_judged_on_centroids_among_stray_points(ppm):
    random = np.random.default_rng(0)
    mz = np.sort([*random.uniform(759, 762, 150), 760.585 * (1 + 1e-6 * ppm)])
    cube = random.poisson(0.3, (5, 5, len(mz))) + 900 * (mz == 760.585 * (1 + 1e-6 * ppm))
    image = nm.MassImage.from_array(cube, mz)
    recipe = analysis.fit_mz_correction([760.585 * (1 + 150e-6)], [760.585]).apply(image).recipe
    with warnings.catch_warnings(record=True, action="always") as caught:
        nm.replay(image, recipe)
    assert ["lies -150 ppm off" in str(item.message) for item in caught] == [True] * (ppm == 0)
