import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from benchmarks.classes import Trial
from napari_mspix import analysis
from napari_mspix.analysis.decomposition import discriminant, examples, restoring
from napari_mspix.analysis.decomposition.classifying import classify
from napari_mspix.analysis.decomposition.discriminant import Lessons, Validation
from napari_mspix.analysis.features import Features
from napari_mspix.formats.openmsi.analyses import read_analyses
from napari_mspix.model.errors import recorded_warnings
from napari_mspix.model.frozen_array import FrozenArray
from napari_mspix.model.geometry.partition import rois_by_name
from tests.studies import Lab

MZ = 100.0 + np.arange(12)
WINDOWS = [nm.Window.around(mz, da=0.1) for mz in MZ]
HALVES = np.repeat([[1] * 5 + [2] * 7], 8, axis=0)
ONE, TWO = np.ones_like(HALVES), np.full_like(HALVES, 2)


def cube_of(truth, random):
    """Tissue k has four times as much of ion k, and 0 is bare slide."""
    cube = np.where(truth[..., None] == np.arange(12), 400, 100) * random.lognormal(0, 0.08, 12)
    return cube * random.lognormal(0, 0.2, cube.shape) * np.where(truth[..., None], 1, 0.02)


def study_of(*truths, change=lambda number, cube: (cube, MZ)):
    random = np.random.default_rng(0)
    cubes = (change(number, cube_of(own, random)) for number, own in enumerate(truths))
    study = nm.combine({f"s{n}": nm.MassImage.from_array(*own) for n, own in enumerate(cubes)})
    truth = np.zeros(study.shape, int)
    for own, region in zip(truths, study.sections.values(), strict=True):
        truth[region.slices] = own
    return study, truth


def noted(*arguments, **options):
    with recorded_warnings() as notes:
        classes = classify(*arguments, **options)
    assert classes.run_info["notes"] == notes
    return classes, " ".join(notes)


def test_three_labelled_sections_paint_a_fourth_without_a_warning():
    study, truth = study_of(HALVES, HALVES[:, ::-1], HALVES, HALVES.T)
    labels = truth.copy()
    labels[study.sections["s3"].slices] = 0
    rois = {"tumour": nm.Roi.from_mask(labels == 2), "stroma": nm.Roi.from_mask(labels == 1)}
    classes, notes = noted(study, rois, {f"ion {n}": w for n, w in enumerate(WINDOWS)})
    assert not notes
    assert isinstance(classes, analysis.Segments)
    assert_array_equal(classes.labels(), np.array([0, 2, 1])[truth])
    assert (classes.held_out, classes.balanced_accuracy) == ("sections", pytest.approx(1))
    assert classes.confusion.loc["tumour"].to_dict() == pytest.approx({"tumour": 1, "stroma": 0})
    markers = classes.markers.query("t > 0")
    assert markers[["segment", "name"]].to_numpy().tolist() == [[1, "ion 2"], [2, "ion 1"]]
    assert_allclose(markers["log2_fold_change"], 2, atol=0.1)
    table = analysis.roi_table(study, rois, WINDOWS, empty_rows=False).query("roi == 'stroma'")
    assert_allclose(classes.spectra[1].intensity, table.groupby("mz")["mean"].mean())


@pytest.mark.parametrize("has", [np.ones((4, 2)), np.eye(2)[[0, 1] * 3], np.eye(2)[[0, 1, 1] * 3]])
def test_where_only_sections_differ_the_accuracy_is_at_chance(has, monkeypatch):
    monkeypatch.setattr(discriminant, "_FAR", np.inf)
    lessons, found = lessons_of(has > 0), []
    for seed in range(12):
        random = np.random.default_rng(seed)
        rows = random.normal(10, 0.4, (len(has), 60))[lessons.units]
        own = replace(lessons, rows=rows + random.normal(0, 1, rows.shape))
        found.append(Validation.of(own, own.fit(np.ones(len(has), bool)), seed, lambda _: None))
    assert np.mean([tested.accuracy for tested in found]) == pytest.approx(0.5, abs=0.06)
    assert sum(not tested.could_be_chance() for tested in found) <= 1


def test_sections_of_one_subject_do_not_vouch_for_each_other():
    trial = Trial(is_paired=False, repeats=3, n_new=0, side=5, sections=0.02, gain=0)
    leaky, sound = (trial.run(0, with_subjects) for with_subjects in (False, True))
    assert sound["reported"] < 0.65 < 0.75 < leaky["reported"]
    assert (sound["warned"], sound["any false"]) == (1, 0)


def test_the_accuracy_and_the_probabilities_hold_on_new_sections():
    run = Trial(2, counts=20, repeats=2, side=10).run(0)
    assert 0.6 < run["true"] < 0.9
    assert [run["reported"], run["sure"]] == pytest.approx([run["true"]] * 2, abs=0.05)
    assert (run["leading"], run["warned"]) == (1, 0)


def lessons_of(has, n_cells=6):
    units, classes = np.argwhere(has).repeat(n_cells, axis=0).T
    rows = np.random.default_rng(0).random((len(units), 4)) + classes[:, None]
    return Lessons(rows, classes, units, np.arange(len(units)) // n_cells)


@pytest.mark.parametrize("n_units", [4, 7, 12, 30])
def test_each_unit_is_held_out_and_both_sides_of_a_fold_have_every_class(n_units):
    has = np.eye(2, 3, dtype=bool)[np.arange(n_units) % 2]
    has[[0, 3], 2] = True  # a rare class
    for seed in range(20):
        folds = np.array(list(lessons_of(has).folds(seed)))
        assert folds.any(axis=0).all()
        assert (folds @ has).all()
        assert (~folds @ has).all()


def test_a_fold_learns_nothing_from_what_is_held_out():
    lessons, used = lessons_of(np.ones((3, 2), bool)), np.array([True, False, True])
    other = replace(lessons, rows=lessons.rows * np.where(lessons.units == 1, 50, 1)[:, None])
    for name, values in vars(lessons.fit(used)).items():
        assert_array_equal(values, getattr(other.fit(used), name))


def test_neither_a_large_section_nor_a_subject_with_many_outweighs_the_others():
    scale = lambda number, cube: (cube * [1, 1, 1, 2][number], MZ)  # noqa: E731
    study, truth = study_of(np.tile(HALVES, (4, 4)), HALVES, HALVES, HALVES, change=scale)
    classes, _ = noted(study, truth, WINDOWS, {"s0": "a", "s1": "a", "s2": "a", "s3": "b"})
    assert classes.held_out == "subjects"
    assert classes.means[:, 3:].mean() == pytest.approx(150 * np.exp(0.02), rel=0.04)


@pytest.mark.parametrize(
    ("truths", "subjects", "held_out", "words"),
    [
        ([HALVES], None, "blocks", "flatters the accuracy"),
        ([HALVES, 0 * HALVES], None, "blocks", "says nothing of other sections"),
        ([HALVES] * 3, dict.fromkeys(["s0", "s1", "s2"], 7), "sections", "of one subject"),
        ([HALVES] * 3, {"s0": "a", "s1": "b", "s2": None}, "subjects", "without a subject (s2)"),
        ([HALVES] * 2, None, "sections", "chance alone could give an accuracy of 100% from 2"),
        ([ONE, TWO] * 3, {f"s{n}": n for n in range(6)}, "subjects", "chance alone"),
        ([ONE, TWO] * 4, None, "sections", "no section has two classes"),
        ([HALVES, HALVES + 1, 2 * HALVES - 1], None, "sections", "lack a class"),
    ],
)
def test_a_design_that_may_mislead_is_warned_of(truths, subjects, held_out, words):
    classes, notes = noted(*study_of(*truths), WINDOWS, subjects)
    assert classes.held_out == held_out
    assert words in notes
    assert classes.balanced_accuracy > 0.9


def test_sections_that_seem_to_share_an_animal_are_warned_of():
    trial = Trial(2, n_subjects=4, repeats=3, n_new=0, side=6, sections=0.05)
    study, _, labels, subjects = trial.study(0)
    assert "look alike" in noted(study, labels, trial.windows)[1]
    assert not noted(study, labels, trial.windows, subjects)[1]


@pytest.mark.parametrize("truths", [[ONE, TWO], [ONE, ONE, HALVES]])
def test_a_class_in_one_section_has_no_accuracy_probability_or_markers(truths):
    study, truth = study_of(*truths)
    classes, notes = noted(study, truth, WINDOWS)
    assert "only one section has" in notes
    assert np.isnan([classes.balanced_accuracy, *classes.confusion.loc["Label 2"]]).all()
    assert np.isnan(classes.probability()).all()
    assert classes.markers.empty
    assert_array_equal(classes.labels(), truth)


def test_one_section_with_two_classes_does_not_silence_the_markers_of_many_with_one():
    study, truth = study_of(HALVES, *[ONE, TWO] * 4)
    classes, notes = noted(study, truth, WINDOWS)
    assert not notes
    assert classes.markers.groupby("segment")["mz"].first().tolist() == [101, 102]


def test_bare_slide_and_an_unlabelled_tissue_stay_blank():
    def with_more_of_ion_5(_, cube):
        return np.where((np.arange(12) == 5) & (cube > 200), 1.5 * cube, cube), MZ

    whole = np.hstack([HALVES, 0 * ONE, 5 * ONE])
    study, truth = study_of(whole, whole, whole, 5 * ONE, change=with_more_of_ion_5)
    classes, notes = noted(study, labels := truth * (truth < 3), WINDOWS)
    painted = classes.labels().compute()
    assert_array_equal(painted[truth < 3], labels[truth < 3])
    assert (painted[truth == 5] == 0).mean() > 0.95
    assert_array_equal(np.isnan(classes.probability()), painted == 0)
    assert "most of s3 is unlike any class" in notes


def test_background_that_is_painted_is_warned_of_unless_it_is_a_class():
    lab = Lab(n_ions=20, n_matrix=5, shape=(32, 36))
    cube, windows = lab.cube(lab.levels, tissue := lab.disc(0.5)), list(lab.windows.values())
    cube[:16, :, :8] *= 3
    labels = (1 + (np.arange(32)[:, None] < 16)) * tissue
    assert "background" not in noted(lab.image(cube), labels, windows)[1]
    cube[..., 22:] = lab.cube(lab.levels)[..., 22:]  # by these, all of the slide is alike
    assert "background was painted" in noted(lab.image(cube), labels, windows[22:])[1]
    assert "background" not in noted(lab.image(cube), labels + 3 * ~tissue, windows)[1]


def test_few_counts_are_merged_and_empty_cells_stay_blank(monkeypatch):
    monkeypatch.setattr("napari_mspix.engine.threads.tiling.TILE_CELLS", 2**14)
    truth = np.kron([[1, 2, 0]], np.ones((48, 16), int))
    rates = np.where(truth[..., None] == np.arange(60) // 6, 0.5, 0.15) * (truth[..., None] > 0)
    random, mz = np.random.default_rng(0), 100.0 + np.arange(60)
    sampled = random.random(truth.shape) < 0.95
    cubes = random.poisson(rates * sampled[..., None], (3, *rates.shape)).astype("u2")
    images = {n: nm.MassImage.from_array(c, mz, sampled=sampled) for n, c in zip("abc", cubes)}  # noqa: B905
    study, windows = nm.combine(images), [nm.Window.around(x, da=0.1) for x in mz]
    labels = np.zeros(study.shape, int)
    for region in study.sections.values():
        labels[region.slices] = truth * sampled
    classes, notes = noted(study, labels, windows)
    painted = classes.labels().compute()
    assert (classes.bin_level, notes) == (1, "")
    assert not painted[labels == 0].any()
    assert classes.balanced_accuracy == pytest.approx((painted == labels)[labels > 0].mean(), 0.03)

    first, second, own = (classes.probability(label).compute() for label in (1, 2, None))
    assert_allclose(first + second, np.where(painted, 1, np.nan), rtol=1e-6)
    assert_allclose(own, np.where(painted == 1, first, second))
    cells = np.ma.masked_invalid(classes.probability(1, level=1).compute())
    rows, columns = np.array(cells.shape) // 4
    expected = cells[: 4 * rows, : 4 * columns].reshape(rows, 4, columns, 4).mean(axis=(1, 3))
    assert_allclose(classes.probability(1, 3)[:rows, :columns], expected.filled(np.nan), 1e-5)

    monkeypatch.setattr("napari_mspix.analysis.decomposition.segments.KEPT_CELLS", 0)
    assert_array_equal(classify(study, labels, windows).labels(), painted)
    points = labels * (np.indices(labels.shape) % 4 == 0).all(axis=0)
    assert noted(study, points, windows)[0].bin_level == 0


def test_examples_are_few_pure_and_even(small_tiles, monkeypatch):
    monkeypatch.setattr(examples, "SAMPLE_CELLS", 48)
    monkeypatch.setattr(examples, "BAND_PIXELS", 20)
    study, truth = study_of(np.tile(HALVES, (5, 3)), np.tile(HALVES, (2, 1)))
    features = Features(study, tuple(WINDOWS), None, "sqrt", 1)
    _, found = examples.Examples.read(features, rois_by_name(truth), 0, lambda _: None)
    assert np.bincount(2 * found.sections + found.classes).tolist() == [12] * 4
    cube = study.peak_table(WINDOWS, 0, nm.Region.whole(study.shape))[0]
    for row, number, (y, x) in zip(found.rows, found.classes, 2 * found.places, strict=True):
        assert (truth[y : y + 2, x : x + 2] == number + 1).all()
        assert_allclose(row, cube[y : y + 2, x : x + 2].mean(axis=(0, 1)))


def test_overlaps_are_left_out_and_a_class_inside_another_is_refused():
    study, truth = study_of(*[HALVES] * 3)
    wide = nm.Roi.from_mask((truth == 1) | np.roll(truth == 1, 2, axis=1))
    classes, notes = noted(study, {"a": wide, "b": nm.Roi.from_mask(truth == 2)}, WINDOWS)
    assert "overlap in 48 pixels" in notes
    assert classes.run_info["cells_fitted"] == 3 * HALVES.size - 48
    with pytest.raises(nm.MassImageError, match=r"'b' has not; .* subtract it"):
        classify(study, {"a": nm.Roi.from_mask(truth), "b": nm.Roi.from_mask(truth == 2)}, WINDOWS)


def test_ions_that_a_section_did_not_measure_are_no_markers():
    cut = lambda n, cube: (cube[..., : 12 - 3 * (n % 2)], MZ[: 12 - 3 * (n % 2)])  # noqa: E731
    with recorded_warnings():
        study, truth = study_of(*[ONE] * 8, change=cut)
    for number, region in enumerate(study.sections.values()):
        truth[region.slices] += number % 2
    classes, notes = noted(study, truth, WINDOWS)
    assert "not every section measured were left out" in notes
    assert classes.windows == tuple(WINDOWS[:9])
    assert classes.balanced_accuracy < 0.75
    with pytest.raises(nm.MassImageError, match="no ion was measured in every section"):
        classify(study, truth, WINDOWS[10:])
    with pytest.raises(nm.MassImageError, match="normalise by something else"):
        classify(study, truth, WINDOWS[:9], normalize=WINDOWS[11])


def test_an_image_without_noise_is_painted_exactly():
    image = nm.MassImage.from_array(np.eye(3, 12)[HALVES], MZ)
    assert_array_equal(noted(image, HALVES, WINDOWS)[0].labels(), HALVES)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"rois": ONE}, "from 2 to 50 classes, not 1"),
        ({"rois": np.arange(96).reshape(8, 12)}, "not 95"),
        ({"rois": HALVES * 200}, "from 1 to 255, not 400"),
        ({"rois": HALVES.T}, "The mask is 12 × 8"),
        ({"subjects": {"other": 1}}, "'other', which is no section"),
        ({"windows": [nm.Window(n, n + 1) for n in range(2001)]}, "up to 2,000 ions"),
        ({"windows": [nm.Window(100.3, 100.4)]}, "do not differ"),
        ({"windows": []}, "no peaks"),
    ],
)
def test_what_cannot_be_classified_is_refused(change, words):
    image = nm.MassImage.from_array(cube_of(HALVES, np.random.default_rng(0)), MZ)
    with pytest.raises(nm.MassImageError, match=words):
        classify(image, **{"rois": HALVES, "windows": WINDOWS} | change)


def test_labels_keep_their_numbers_and_come_back_from_saved_arrays_and_openmsi(tmp_path):
    study, truth = study_of(*[2 * HALVES] * 3)
    done = []
    classes = classify(study, truth, WINDOWS, normalize="tic", progress=done.append)
    assert (done[-1], sorted(done)) == (1, done)
    assert classes.names == {2: "Label 2", 4: "Label 4"}
    kept = {name: FrozenArray(getattr(classes, name)).to_json() for name in restoring.ARRAYS["lda"]}
    arrays = {name: FrozenArray.from_json(record).values for name, record in kept.items()}
    facts = "lda", classes.features, 0, json.loads(json.dumps(classes.run_info))
    again = restoring.restored(*facts, arrays)
    assert_array_equal(again.labels(), truth)
    assert_array_equal(again.probability(4), classes.probability(4))
    assert again.confusion.equals(classes.confusion)
    assert again.markers.equals(classes.markers)
    assert set(again.markers["segment"]) == {2, 4}
    for name in arrays:
        with pytest.raises(nm.MassImageError, match="damaged"):
            restoring.restored(*facts, arrays | {name: arrays[name][..., 1:]})
    with pytest.raises(nm.MassImageError, match="numbered 2, 4"):
        classes.probability(1)

    (stored,) = read_analyses(analysis.save_analysis(classes, tmp_path / "classes.h5"))
    assert_array_equal(stored.labels, truth)
    assert (stored.method, stored.run_info["held_out"]) == ("lda", "sections")
    assert stored.run_info["balanced_accuracy"] == classes.balanced_accuracy
