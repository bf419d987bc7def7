"""A range of planes, dead time, alignment and depth profiles."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.model.errors import recorded_warnings
from napari_mspix.processing.dead_time import uncorrected
from tests.cli.test_commands import run
from tests.stacks import RATIO, cells, open_quietly, write_stack

NAMES = ["12C 15N", "12C 14N", "SE"]
JUMPS = np.array([(0, 0), (1, -2), (1, -2), (4, 1), (-2, 0)])
CELL = nm.Roi.from_mask(np.hypot(*(np.mgrid[:64, :64] - 24)) <= 4)


def shifts_of(image):
    return image.source.planes.shifts


def steady(planes):
    """Return each plane of a stack with the `JUMPS` undone, and zero where one is missing."""
    moved = np.array([np.roll(p, -jump, (1, 2)) for p, jump in zip(planes, JUMPS, strict=True)])
    covered = np.zeros((64, 64), bool)
    covered[2:60, 2:63] = True
    return moved * covered, covered


@pytest.fixture(scope="module")
def planes():
    return cells(JUMPS)


@pytest.fixture
def stack(tmp_path, planes):
    with open_quietly(write_stack(tmp_path / "a.im", planes)) as image:
        yield image


@pytest.fixture
def both(stack):
    return analysis.align_planes(analysis.correct_dead_time(stack))


@pytest.fixture
def expected(shared_data):
    if not (path := shared_data / "nanosims" / "nanosims_expected.json").exists():
        pytest.skip("needs the public NanoSIMS files")
    return path.parent, json.loads(path.read_text())


def test_a_range_of_planes_is_summed_and_survives_saved_work(stack, planes, tmp_path, monkeypatch):
    for plane in (range(2, 4), "2-3"):
        with nm.open(stack.path, plane=plane) as image:
            work = analysis.SavedWork(analysis.SavedSource.of(image))
        with analysis.load_work(
            analysis.save_work(work, tmp_path / f"{plane}.mspix.json")
        ).open() as again:
            assert_array_equal(again.ion_images(NAMES), planes[1:3].sum(axis=0))
    monkeypatch.chdir(tmp_path)
    run("convert a.im b.mspix --plane 2-3")
    with nm.open(tmp_path / "b.mspix") as copy:
        assert_array_equal(copy.ion_images(NAMES), planes[1:3].sum(axis=0))


@pytest.mark.parametrize("plane", [range(3), range(2, 7), range(1, 5, 2), range(3, 3), "4-2", "x"])
def test_a_senseless_range_is_refused(stack, plane):
    with pytest.raises(nm.MassImageError, match=r"a\.im: (there is no plane|plane must be)"):
        nm.open(stack.path, plane=plane)


def test_each_plane_is_corrected_and_moved_in_either_order(stack, both, planes, small_tiles):
    moved, covered = steady(planes)
    corrected = moved / (1 - moved * np.array([44e-6, 44e-6, 0])[:, None, None])
    for image in (both, analysis.correct_dead_time(analysis.align_planes(stack, "12C 14N"), 44)):
        assert_allclose(image.ion_images(NAMES), corrected.sum(axis=0))
        assert_array_equal(image.sampled(), covered)
        raw = uncorrected(analysis.set_pixel_size(image, 2))
        assert_array_equal(raw.ion_images(NAMES), moved.sum(axis=0))
        assert raw.pixel_size_um == (2, 2)


def test_the_steps_pickle_replay_and_are_saved_and_spelled(stack, both, tmp_path):
    work = analysis.SavedWork(analysis.SavedSource.of(both))
    saved = analysis.load_work(analysis.save_work(work, tmp_path / "w.mspix.json"))
    code = both.recipe[1].code(both.recipe[0].code("image"))
    spelled = eval(code, {"analysis": analysis, "image": stack})
    with (
        saved.open() as again,
        nm.replay(stack.path, both.recipe) as replayed,
        pickle.loads(pickle.dumps(both)) as unpickled,
    ):
        for image in (again, replayed, spelled, unpickled):
            assert image.recipe == both.recipe
            assert_array_equal(image.read("12C 15N"), both.read("12C 15N"))


def test_a_study_is_done_section_by_section(stack, both, planes, tmp_path):
    with nm.open(write_stack(tmp_path / "b.im", planes[1:3])) as short:
        study = nm.combine({"a": stack, "b": short})
        done = analysis.align_planes(analysis.correct_dead_time(study))
        for image in (done, nm.combine({"a": both, "b": short})):
            own = image.sections["a"].slices
            assert_allclose(image.read("12C 14N")[own], both.read("12C 14N"))
            assert_array_equal(
                uncorrected(image).read("12C 14N")[own], steady(planes)[0][:, 1].sum(0)
            )
        table = analysis.depth_profile(done, None, ["SE"])
    assert table["n_pixels"].tolist() == [58 * 61] * 5 + [64 * 64] * 2 + [0] * 3


def test_what_cannot_be_done_says_why(stack, both, planes, tmp_path):
    copy = nm.write(both, tmp_path / "copy.mspix")
    with nm.open(write_stack(tmp_path / "b.im", planes[:1], None)) as bare, nm.open(copy) as summed:
        for call, cause in (
            (lambda: analysis.correct_dead_time(stack, 9000), "12C 14N in plane .* saturate"),
            (lambda: analysis.correct_dead_time(bare, 44), "b.im: .* dwell time"),
            (lambda: analysis.correct_dead_time(both), "corrected already"),
            (lambda: analysis.align_planes(summed), "no separate planes"),
            (lambda: analysis.align_planes(stack, RATIO), "is a ratio"),
            (lambda: analysis.align_planes(analysis.remove_ions(stack, ["SE"])), "do it first"),
            (lambda: analysis.depth_profile(summed, None, NAMES), "no separate planes"),
            (lambda: uncorrected(summed), "no raw counts"),
        ):
            with pytest.raises(nm.MassImageError, match=cause):
                call()


def test_a_drifting_cell_is_warned_of_and_gets_its_ratio_back(tmp_path):
    path = write_stack(tmp_path / "a.im", cells(np.outer(range(20), (0, 0.5))))
    with pytest.warns(nm.MassImageWarning, match="drift by .*align_planes"), nm.open(path) as image:
        before, after = (
            analysis.roi_table(own, {"cell": CELL}, [RATIO])
            for own in (image, analysis.align_planes(image))
        )
    assert before["mean"][0] < 0.033
    assert after["mean"][0] == pytest.approx(0.037, abs=0.001)
    assert (len(before.attrs["warnings"]), after.attrs["warnings"]) == (1, [])


@pytest.mark.parametrize("counts", [1.5, 200])
def test_slow_drift_adds_up_even_with_few_counts(tmp_path, counts):
    course = np.outer(range(40), (0.15, -0.1))
    with open_quietly(write_stack(tmp_path / "a.im", cells(course, counts))) as image:
        assert np.abs(shifts_of(analysis.align_planes(image)) + course).max() < 0.9


@pytest.mark.parametrize("counts", [0.002, 0.05, 1.5, 200])
@pytest.mark.parametrize("contrast", [0, 4])
def test_a_steady_or_featureless_stack_is_not_moved(tmp_path, counts, contrast):
    planes = cells(np.zeros((20, 2)), counts, contrast=contrast)
    planes[:, 0] *= bool(contrast)  # the enriched cell would still show
    path = write_stack(tmp_path / "a.im", planes)
    with nm.open(path) as image, recorded_warnings() as said:
        assert not shifts_of(analysis.align_planes(image)).any()
    assert bool(said) == (not contrast or counts < 1)


def test_a_blank_plane_is_named(tmp_path):
    planes = cells(np.outer(range(7), (1, 0)))
    planes[3] = 0
    with (
        open_quietly(write_stack(tmp_path / "a.im", planes)) as image,
        pytest.warns(nm.MassImageWarning, match=r"within a pixel \(4\)"),
    ):
        assert shifts_of(analysis.align_planes(image))[:, 0].tolist() == [0, -1, -2, -3, -4, -5, -6]


def test_a_depth_profile_has_each_plane_after_every_step(stack, planes):
    image = analysis.remove_ions(analysis.set_pixel_size(analysis.align_planes(stack), 2), ["SE"])
    table = analysis.depth_profile(image, {"cell": CELL}, ["12C 14N", RATIO])
    sums = steady(planes)[0][..., CELL.mask(nm.Region(0, 64, 0, 64))].sum(axis=2)
    assert table["plane"].tolist() == [1, 2, 3, 4, 5] * 2
    assert_array_equal(table["sum"][:5], sums[:, 1])
    assert_allclose(table["mean"][5:], sums[:, 0] / sums[:, 1])
    assert_array_equal(table["area_um2"], 4 * table["n_pixels"])
    with nm.open(stack.path, plane=range(2, 4)) as part:
        table = analysis.depth_profile(part, None, ["SE"])
    assert table[["plane", "sum"]].to_numpy().tolist() == [
        [n + 1, planes[n, 2].sum()] for n in (1, 2)
    ]


@pytest.mark.parametrize("name", ["image_sun.im", "openmims_040702.im"])
def test_dead_time_equals_that_of_the_sims_package(expected, name):
    folder, answers = expected
    with open_quietly(folder / name) as image:
        values = analysis.correct_dead_time(image).ion_images(answers[name]["species"]).compute()
    assert_allclose(values.sum(axis=(1, 2)), answers[name]["dead_time"]["sums"], rtol=1e-12)


def test_a_real_shift_is_within_a_pixel_of_turboregs(expected):
    folder, answers = expected
    with (
        pytest.warns(nm.MassImageWarning, match="drift"),
        nm.open(folder / "image_sun.im") as image,
    ):
        for ion in ("12C", "16O", "12C 14N", "SE"):
            theirs = answers["image_sun.im"]["shift_of_plane_1_onto_0"][ion]["turboreg"]
            assert np.abs(shifts_of(analysis.align_planes(image, ion))[1] - theirs).max() < 1


def test_a_real_time_images_dummy_dwell_time_is_not_used(shared_data):
    if not (path := shared_data / "instruments" / "nanosims" / "RTIimage.im").exists():
        pytest.skip("needs the public NanoSIMS files")
    with open_quietly(path) as image, pytest.raises(nm.MassImageError, match="dwell time"):
        analysis.correct_dead_time(image, 44)
