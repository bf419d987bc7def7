"""Ordinary studies with a known truth: what misleads is told, and its remedy finds the truth."""

import warnings

import numpy as np
import pytest

import napari_mspix as nm
from napari_mspix import analysis
from tests.studies import SIX, Lab

CHANGED = range(8)


def assert_sound(tests, changed=CHANGED, found=1.0):
    is_changed, differs = np.isin(np.arange(len(tests)), changed), (tests["q"] < 0.05).to_numpy()
    assert differs[~is_changed].mean() <= 0.02
    assert differs[is_changed].mean() >= found


def share_that_differs(tests):
    return (tests["q"] < 0.05).mean()


def levels_in(lab, group, changed=CHANGED, fold=3.0):
    levels = lab.subject()
    levels[list(changed)] *= fold if group == "ko" else 1
    return levels


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("normalize", "scale"), [(None, None), (None, "median"), ("tic", "median")]
)
def test_a_clean_study_gives_no_warning(seed, normalize, scale):
    lab = Lab(seed, n_matrix=10)
    cubes = {name: lab.cube(levels_in(lab, group), lab.disc(0.55)) for name, group in SIX.items()}
    offsets = lab.random.normal(0, 0.2, 6)
    study = nm.combine(
        {n: lab.centroids(cubes[n], ppm) for n, ppm in zip(SIX, offsets, strict=True)}
    )
    tissue = {"tissue": nm.Roi.union(analysis.find_tissue(study).values())}
    assert not analysis.check_study(study)["outlier"].any()
    table = analysis.roi_table(study, tissue, lab.windows, normalize)
    tests = analysis.compare_groups(table, SIX, scale=scale)
    assert_sound(tests)
    assert tests.attrs["notes"] == tests.attrs["warnings"] == []


@pytest.mark.parametrize("scatter", [0.8, 0])
def test_groups_of_two_days_are_told_to_be_apart_and_are_aligned(scatter):
    lab, sections = Lab(n_ions=150), {}
    for name, group in SIX.items():
        cube, ppm = lab.cube(levels_in(lab, group)), 4.5 * (group == "ko")
        exact = nm.MassImage.from_array(cube, lab.mz * (1 + 1e-6 * ppm))
        sections[name] = lab.centroids(cube, ppm) if scatter else exact
    study = nm.combine(sections)
    with pytest.warns(nm.MassImageWarning, match=r"4\.[56] ppm apart .* ± 3 ppm .*align_masses"):
        table = analysis.roi_table(study, None, lab.windows)
    with pytest.warns(nm.MassImageWarning) as caught:
        assert share_that_differs(analysis.compare_groups(table, SIX)) > 0.9
    assert "ppm apart" in str(caught[0].message)

    aligned = analysis.align_masses(study)
    assert_sound(analysis.compare_groups(analysis.roi_table(aligned, None, lab.windows), SIX))
    assert len(analysis.find_peaks(aligned.spectrum())) == 150
    wide = [nm.Window.around(mz, ppm=12) for mz in lab.mz]
    assert_sound(analysis.compare_groups(analysis.roi_table(study, None, wide), SIX))


def test_a_strong_ion_that_rises_moves_all_others_under_the_tic_unless_they_are_scaled():
    lab = Lab(n_ions=200)
    lab.levels[0], lab.spreads[0] = lab.levels[1:].sum() / 4, 0.05
    study = nm.combine(
        {n: lab.image(lab.cube(levels_in(lab, g, [0], 4), gain=0.2)) for n, g in SIX.items()}
    )
    table = analysis.roi_table(study, None, lab.windows, "tic")
    with pytest.warns(
        nm.MassImageWarning, match=r'most ions move together.* lower .*scale="median"'
    ):
        assert share_that_differs(analysis.compare_groups(table, SIX)) > 0.8
    tests = analysis.compare_groups(table, SIX, scale="median")
    assert_sound(tests, [0])
    assert tests["ci_low"][0] < 2 < tests["ci_high"][0]


def test_bare_slide_is_told_of_and_finding_the_tissue_leaves_it_out():
    lab, cover = Lab(n_matrix=15), {"wt": 0.65, "ko": 0.4}
    cubes = {name: lab.cube(levels_in(lab, g), lab.disc(cover[g])) for name, g in SIX.items()}
    study = nm.combine({name: lab.image(cube) for name, cube in cubes.items()})
    whole = analysis.roi_table(study, None, lab.windows)
    for scale in (None, "median"):
        with pytest.warns(nm.MassImageWarning) as caught:
            assert share_that_differs(analysis.compare_groups(whole, SIX, scale=scale)) > 0.15
        assert "bare slide, that alone makes them differ; find the tissue" in str(caught[0].message)
    pieces = nm.split(study, analysis.find_tissue(study))
    assert_sound(analysis.compare_groups(analysis.roi_table(pieces, None, lab.windows), SIX))


def test_sections_of_one_animal_are_noticed_and_count_once():
    lab, sections, subjects = Lab(n_ions=300, shape=(8, 8)), {}, {}
    for animal, group in SIX.items():
        levels = levels_in(lab, group)
        for name in (f"{animal} {letter}" for letter in "abc"):
            own = levels * lab.random.lognormal(0, 0.03, len(levels))
            sections[name], subjects[name] = lab.image(lab.cube(own)), animal
    table = analysis.roi_table(nm.combine(sections), None, lab.windows)
    groups = {name: SIX[animal] for name, animal in subjects.items()}
    with pytest.warns(
        nm.MassImageWarning, match="6 sets that look alike, such as wt_1 a and wt_1 b"
    ):
        assert share_that_differs(analysis.compare_groups(table, groups)) > 0.1
    tests = analysis.compare_groups(table, groups, subjects)
    assert_sound(tests)
    assert {*tests["n_first"], *tests["n_second"]} == {3}


@pytest.mark.parametrize("scale", [None, "median"])
def test_tumour_and_normal_of_one_patient_are_noticed_and_paired(scale):
    lab, sections, doubled = Lab(n_ions=300, shape=(8, 8)), {}, range(30)
    for patient in range(6):
        levels = lab.subject(scatter=8)
        for kind in ("normal", "tumour"):
            own = levels * lab.random.lognormal(0, 0.08, len(levels))
            own[doubled] *= 2 if kind == "tumour" else 1
            sections[f"p{patient} {kind}"] = lab.image(lab.cube(own))
    table = analysis.roi_table(nm.combine(sections), None, lab.windows)
    subjects, groups = ({name: name.split()[n] for name in sections} for n in (0, 1))
    with pytest.warns(nm.MassImageWarning, match="look alike, such as p0 normal and p0 tumour"):
        assert share_that_differs(analysis.compare_groups(table, groups, scale=scale)) < 0.02
    assert_sound(analysis.compare_groups(table, groups, subjects, scale=scale), doubled)


@pytest.mark.parametrize("level", [60, 3000])
def test_a_drug_that_controls_lack_is_found_in_every_study(level):
    for seed in range(8):
        lab = Lab(seed, n_ions=200, shape=(12, 12))
        lab.levels[0], lab.spreads[0], lab.mz[0] = level, 0.5, 250.0
        cubes = {
            n: lab.cube(levels_in(lab, g, [0], 1) * ([g == "ko"] + [1] * 199))
            for n, g in SIX.items()
        }
        study = nm.combine({name: lab.image(cube) for name, cube in cubes.items()})
        with pytest.warns(nm.MassImageWarning, match="detection limit"):
            tests = analysis.compare_groups(analysis.roi_table(study, None, lab.windows), SIX)
        assert_sound(tests, [0])
        assert tests.loc[0, ["log2_fold_change", "ci_high", "mean_first"]].tolist() == [
            np.inf,
            np.inf,
            0,
        ]
        assert 3 < tests["ci_low"][0] < np.inf


def test_ions_of_a_few_counts_are_not_found_to_differ():
    found = []
    for seed in range(20):
        lab = Lab(seed, n_ions=200, shape=(10, 10))
        lab.levels = np.append(np.geomspace(0.002, 0.1, 100), np.geomspace(5, 500, 100))
        cubes = (lab.random.poisson(lab.subject(), (*lab.shape, 200)).astype("u2") for _ in SIX)
        study = nm.combine(dict(zip(SIX, map(lab.image, cubes), strict=True)))
        with warnings.catch_warnings(action="ignore"):
            found.append(analysis.compare_groups(analysis.roi_table(study, None, lab.windows), SIX))
    p, q = (np.array([tests[name] for tests in found]) for name in "pq")
    assert (p[:, :100] < 0.05).mean() <= 0.05
    assert (q < 0.05).any(axis=1).sum() <= 2


def test_a_ratio_whose_divisor_is_near_the_threshold_has_the_right_sign_and_a_warning():
    lab, sections = Lab(n_ions=2), {}
    for name, group in SIX.items():
        cube = lab.cube(
            np.array([500.0, 14 if group == "ko" else 70]) * lab.random.lognormal(0, 0.05, 2)
        )
        sections[name] = nm.MassImage.from_array(np.where(cube >= 20, cube, 0), names=["A", "B"])
    with pytest.warns(nm.MassImageWarning, match="divisor of A / B is missing .* too high"):
        table = analysis.roi_table(nm.combine(sections), None, ["A / B"])
    with pytest.warns(nm.MassImageWarning, match="divisor"):
        tests = analysis.compare_groups(table, SIX)
    assert tests["ci_high"][0] > np.log2(5)
    assert tests["ci_low"][0] > 0
