"""ROI tables, tests of groups and line profiles."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.analysis.statistics.moderation import fit_prior
from napari_mspix.formats.sample.study import IONS, sample_ions
from tests.images import random_cube

MZ = np.arange(10.0, 130, 10)
WINDOWS = [nm.Window(5, 15), nm.Window(25, 65), nm.Window(500, 501)]
GROUPS = dict(zip("abcdef", ["wt"] * 3 + ["ko"] * 3, strict=True))


@pytest.fixture
def parts():
    random, found = np.random.default_rng(0), {}
    for seed, (name, shape, size) in enumerate([("a", (21, 30), (2, 3)), ("b", (9, 40), (5, 5))]):
        cube, sampled = random_cube(seed, (*shape, 12))[0], random.random(shape) < 0.8
        found[name] = cube * sampled[..., None], sampled, size
    return found


@pytest.fixture
def study(parts):
    images = {
        name: nm.MassImage.from_array(cube, MZ, sampled=sampled, pixel_size_um=size)
        for name, (cube, sampled, size) in parts.items()
    }
    with pytest.warns(nm.MassImageWarning, match="pixel size"):
        return nm.combine(images)


@pytest.mark.parametrize("by", [None, "tic"])
def test_the_table_is_that_of_dense_numpy(study, parts, small_tiles, by):
    rois = {"across": nm.Roi.ellipse((15, 20), (16, 25)), "in a": nm.Roi.rectangle((1, 1), (6, 7))}
    table, expected = analysis.roi_table(study, rois, WINDOWS, by), []
    for name, (cube, sampled, size) in parts.items():
        values = cube / np.maximum(cube.sum(axis=2, keepdims=True), 1) if by else cube
        for roi, pixels in rois.items():
            inside = values[pixels.mask(study.sections[name]) & sampled]
            for window in WINDOWS:
                x, n = inside[:, (window.low <= MZ) & (window.high >= MZ)].sum(axis=1), len(inside)
                figures = (
                    [x.mean(), x.std(ddof=1), x.sum(), x.max(), (x > 0).mean()]
                    if n
                    else [np.nan, np.nan, 0, np.nan, np.nan]
                )
                keys = name, roi, str(window), window.center, n, n * np.prod(size)
                expected.append([*keys, *figures, str(window), window.low, window.high])
    columns = "section roi name mz n_pixels area_um2 mean sd sum max detected window low high"
    pd.testing.assert_frame_equal(
        table, pd.DataFrame(expected, columns=columns.split()), check_dtype=False, rtol=1e-12
    )
    assert table["n_pixels"].tolist().count(0) == 3


def test_a_deviation_keeps_its_digits_beside_a_large_mean(small_tiles):
    values = 1e9 + np.random.default_rng(0).normal(0, 1e-3, (40, 40, 1))
    table = analysis.roi_table(nm.MassImage.from_array(values, [10]), None, WINDOWS[:1])
    assert table[["section", "roi"]].to_numpy().tolist() == [["array", "whole section"]]
    assert table["sd"][0] == pytest.approx((values - 1e9).std(ddof=1), rel=1e-4)
    assert np.isnan(table["area_um2"][0])


def test_ions_come_as_targets_peaks_text_or_a_dict(study):
    listed = analysis.parse_mass_list("name,m/z,± Da\n=SUM(A1),10,1\n,30,1")
    peak = analysis.Peak(20.1, nm.Window(19, 21, centroid=20.1), 1, 1, 1)
    table = analysis.roi_table(study, None, [*listed, peak, "10 + 30 ± 1"])[:4]
    assert table["name"].tolist() == ["=SUM(A1)", "30", "20.1", "10 + 30 ± 1"]
    assert_array_equal(table["mz"], [10, 30, 20.1, np.nan])
    assert table["sum"][3] == table["sum"][0] + table["sum"][1]
    assert analysis.roi_table(study, None, {"mine": peak})["name"][0] == "mine"
    with pytest.warns(nm.MassImageWarning, match="11 and 1 more: .* ± 10 ppm"):
        analysis.roi_table(study, None, ["11", "21"])


def table_of(means, roi="cortex"):
    """Return a table of (ions, sections)."""
    rows = [
        (section, roi, f"ion {n}", 100.0 + n, mean)
        for section, column in zip(GROUPS, np.transpose(means), strict=False)
        for n, mean in enumerate(column)
    ]
    return pd.DataFrame(rows, columns=["section", "roi", "name", "mz", "mean"])


def test_p_and_q_are_limmas(shared_data):
    known = json.loads((shared_data / "study/specimen_tests_expected.json").read_text())
    values, expected = np.array(known["values"]), known["expected"]
    other = table_of(np.random.default_rng(0).lognormal(0, 3, (50, 6)), "another ROI")
    found = analysis.compare_groups(pd.concat([table_of(2**values), other]), GROUPS)[:200]
    assert list(found)[:6] == ["roi", "name", "mz", "log2_fold_change", "p", "q"]
    assert_allclose(
        found["log2_fold_change"], values[:, 3:].mean(1) - values[:, :3].mean(1), atol=1e-12
    )
    assert_allclose(found["p"], expected["limma_p"], rtol=1e-7)
    assert_allclose(found["q"], expected["limma_bh"], rtol=1e-7)


@pytest.mark.parametrize("df_prior", [4, 1e6])
def test_a_twentieth_of_true_nulls_fall_below_a_twentieth(df_prior):
    random = np.random.default_rng(0)
    spreads = 0.3 * np.sqrt(df_prior / random.chisquare(df_prior, (20_000, 1)))
    found = analysis.compare_groups(table_of(2 ** random.normal(10, spreads, (20_000, 6))), GROUPS)
    assert (found["p"] < 0.05).mean() == pytest.approx(0.05, abs=0.004)
    assert (found["q"] < 0.05).sum() <= 1


def test_the_prior_is_recovered():
    random = np.random.default_rng(0)
    variances = 0.1 * 6 / random.chisquare(6, 50_000) * random.chisquare(4, 50_000) / 4
    assert fit_prior(variances, np.full(50_000, 4)) == pytest.approx((6, 0.1), rel=0.05)


def test_one_ion_gets_students_test_and_the_first_group_named_is_the_first():
    means = np.array([[3, 4, 5, 9, 8, 12]])
    found = analysis.compare_groups(table_of(means), dict(reversed(GROUPS.items())))
    assert found["p"][0] == pytest.approx(stats.ttest_ind(*np.log2(means).reshape(2, 3)).pvalue)
    assert found["log2_fold_change"][0] < -1


def test_zeros_gaps_and_single_sections_are_handled_as_the_notes_say():
    means = [[0, 0, 0, 8, 8, 8], [0] * 6, [1, 2, 4, 8, 4, 16]]
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = analysis.compare_groups(table_of(means), GROUPS)
    assert_allclose(found["log2_fold_change"], [np.inf, np.nan, 2])
    assert found["p"].isna().tolist() == [False, True, False]
    assert len(caught) == len(found.attrs["notes"]) == 3
    with pytest.warns(nm.MassImageWarning, match="without a pixel in 'cortex'"):
        found = analysis.compare_groups(table_of([[2, 2, np.nan, 8, 4, 16]]), GROUPS)
    assert (found["log2_fold_change"][0], found["p"][0] < 1) == (pytest.approx(2), True)
    with pytest.warns(nm.MassImageWarning, match="fewer than two sections .* no p"):
        found = analysis.compare_groups(
            table_of(means[2:]), {"b": "wt", "d": "ko", "e": "ko", "f": None}
        )
    assert_allclose(found.iloc[0, 3:6].tolist(), [1.5, np.nan, np.nan])


@pytest.mark.parametrize(
    ("groups", "cause"),
    [({"a": 1, "b": 1}, "two groups or more, not 1"), ({"a": 1, "z": 2}, "no section 'z'")],
)
def test_groups_that_make_no_comparison_are_refused(groups, cause):
    with pytest.raises(nm.MassImageError, match=cause):
        analysis.compare_groups(table_of([[1] * 6]), groups)


def test_the_samples_planted_changes_are_found():
    study = nm.sample_study()
    table = analysis.roi_table(study, None, sample_ions(), "tic")
    found = analysis.compare_groups(table, {name: name[:7] for name in study.sections})
    changed = {name for name, (*_, change) in IONS.items() if change != (1, 1)}
    assert set(found.nsmallest(len(changed), "p").query("q < 0.05")["name"]) == changed


@pytest.fixture
def plane():
    cube = random_cube(shape=(20, 600, 12), density=1)[0]
    return cube[..., 0], nm.MassImage.from_array(cube, MZ, pixel_size_um=(4, 3))


def test_a_profile_has_the_pixels_under_its_path_at_their_distances(plane):
    values, image = plane
    found = analysis.line_profile(image, {"x": WINDOWS[0]}, [(2, 0), (2, 590), (2, 590), (7, 595)])
    assert_array_equal(found["x"], [*values[2, :591], *values[range(3, 8), range(591, 596)]])
    assert_allclose(found["distance"], [*np.arange(591) * 3, *(1770 + 5 * np.arange(1, 6))])
    assert found.attrs["unit"] == "µm"


@pytest.mark.parametrize(("width", "rows"), [(3, slice(4, 7)), (4, slice(4, 8))])
def test_a_wide_profile_is_the_mean_across_it(plane, width, rows):
    values, image = plane
    found = analysis.line_profile(image, WINDOWS, [(5, 9), (5, 0)], width)
    assert_allclose(found.iloc[::-1, 1], values[rows, :10].mean(axis=0))


def test_a_profile_leaves_out_what_was_not_sampled(study, parts):
    cube, sampled, _ = parts["a"]
    found = analysis.line_profile(study, WINDOWS[:1], [(3, -2), (3, 29)])
    assert_array_equal(
        found.iloc[:, 1], [np.nan, np.nan, *np.where(sampled, cube[..., 0], np.nan)[3]]
    )
    assert found["distance"].iloc[-1] == 31 * 3
    assert (
        analysis.line_profile(study, WINDOWS[:1], [(0, 0), study.shape]).attrs["unit"] == "pixels"
    )


def test_an_ion_that_a_group_lacks_has_no_finite_fold_change():
    means = {"drug": [0, 0, 5, 6], "lost": [2, 4, 0, 0], "patchy": [0, 4, 8, 8]}
    rows = [
        (s, "r", name, 1.0, m) for name in means for s, m in zip("abcd", means[name], strict=True)
    ]
    table = pd.DataFrame(rows, columns=["section", "roi", "name", "mz", "mean"])
    with pytest.warns(nm.MassImageWarning) as caught:
        found = analysis.compare_groups(
            table, dict(zip("abcd", ["wt", "wt", "ko", "ko"], strict=True))
        )
    assert found["log2_fold_change"].tolist() == pytest.approx([np.inf, -np.inf, 2])
    said = " ".join(str(item.message) for item in caught)
    assert "no section of wt has 'drug'" in said
    assert "no section of ko has 'lost'" in said
