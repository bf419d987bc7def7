"""Tests of groups by their design: against limma, and on studies in which nothing differs."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import napari_mspix as nm
from napari_mspix import analysis
from tests.studies import SIX, table_of

#: Each section's group, subject and batch, as letters.
DESIGNS = {
    "two groups": ("AAABBB", None, None),
    "three groups": ("AAAABBBCCCCC", None, None),
    "sections of animals": ("AAAAAAAABBBBBBB", "aaabbcccddeeeff", None),
    "paired": ("ABABABABABAB", "aabbccddeeff", None),
    "three groups, paired": ("ABCABCABCABC", "aaabbbcccddd", None),
    "uneven batches": ("AAABABBB", None, "xxxxyyyy"),
    "animals across batches": ("AAAAAABBBBBB", "aabbccddeeff", "xyxyxxxyyyxy"),
    "paired, and a group apart": ("ABABABABCCCC", "aabbccddefgh", None),
}
LIMMA = ("three_groups", "three_groups_missing", "paired", "paired_one_incomplete", "zinc")
LIMMA += ("three_groups_paired", "sections_averaged", "sections_as_subjects_WRONG")


def compared(logs, *columns, **options):
    sections = [f"s{n}" for n in range(np.shape(logs)[1])]
    sheet = (column and dict(zip(sections, column, strict=True)) for column in columns)
    return analysis.compare_groups(
        table_of(2 ** np.array(logs, float), sections), *sheet, **options
    )


@pytest.mark.parametrize("design", LIMMA)
def test_p_and_q_are_limmas(shared_data, design):
    known = json.loads((shared_data / "statistics/designs_expected.json").read_text())[design]
    given, limma = known["input"], known["limma"]
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = compared(
            given["log2"], given["group"], None if "WRONG" in design else given["subject"]
        )
    assert len(caught) == (design in ("paired_one_incomplete", "sections_as_subjects_WRONG"))
    for title, expected in limma["contrasts"].items():
        second, first = title.split(" - ")
        own = found[
            (found.get("first", first) == first)
            & (found.get("second", second) == second)
            & found["p"].notna()
        ]
        for ours, theirs in (("p", "p"), ("q", "q"), ("ci_low", "low"), ("ci_high", "high")):
            assert_allclose(own[ours], expected[theirs], rtol=1e-8)
        assert_allclose(own["log2_fold_change"], expected["log2_fold"], rtol=1e-8)
        for name in "pq" if "F" in limma else ():
            assert_allclose(own[f"{name}_any"], limma["F"][name], rtol=1e-8)


@pytest.mark.parametrize("scale", [None, "median"])
@pytest.mark.parametrize("design", DESIGNS)
def test_a_twentieth_of_p_values_fall_below_a_twentieth_in_200_null_studies(design, scale):
    (groups, subjects, batches), random = DESIGNS[design], np.random.default_rng(0)
    sections, tables = [f"s{n}" for n in range(len(groups))], []
    for number in range(200):
        spreads = 0.2 * np.sqrt(5 / random.chisquare(5, (40, 1)))
        logs = random.normal(10, 2, (40, 1)) + spreads * random.normal(size=(40, len(groups)))
        for column, size in ((subjects, 2), (batches, 3)):
            numbers = np.unique(list(column or "x" * len(groups)), return_inverse=True)[1]
            logs += size * spreads * random.normal(size=(40, len(groups)))[:, numbers]
        logs += random.normal(0, 0.5 * bool(scale), len(groups))
        tables.append(table_of(2**logs, sections, f"study {number}"))
    sheet = (column and dict(zip(sections, column, strict=True)) for column in DESIGNS[design])
    with warnings.catch_warnings(action="ignore"):
        found = analysis.compare_groups(pd.concat(tables), *sheet, scale=scale)
    assert 0.04 <= (found["p"] < 0.05).mean() <= 0.06
    assert (found.get("p_any", found["p"]) < 0.05).mean() <= 0.06
    assert found["p"].notna().all()


def test_one_ion_gets_the_textbook_tests():
    logs = np.random.default_rng(0).normal(5, 1, (1, 12))
    assert compared(logs, "AB" * 6, "aabbccddeeff")["p"][0] == pytest.approx(
        stats.ttest_rel(logs[0, ::2], logs[0, 1::2]).pvalue
    )
    three = compared(logs, "AAAABBBBCCCC")
    assert_allclose(three["p_any"], stats.f_oneway(*logs.reshape(3, 4)).pvalue)
    assert three[["first", "second"]].to_numpy().tolist() == [[*"AB"], [*"AC"], [*"BC"]]
    averaged = compared(logs, "A" * 6 + "B" * 6, "aabbccddeeff")
    test = stats.ttest_ind(*logs.reshape(2, 3, 2).mean(axis=2)[::-1])
    assert_allclose(
        averaged.loc[0, ["p", "ci_low", "ci_high"]].tolist(),
        [test.pvalue, *test.confidence_interval()],
    )
    assert_allclose(
        averaged.loc[0, ["mean_first", "mean_second"]].tolist(),
        (2**logs).reshape(2, 6).mean(axis=1),
    )


def test_a_batch_is_taken_out_and_one_that_is_a_group_is_refused():
    logs = np.random.default_rng(0).normal(5, 0.1, (1, 8)) + np.repeat([0, 3], 4)
    is_second = np.array([*"AAABABBB"]) == "B"
    model = np.column_stack([np.ones(8), is_second, np.arange(8) >= 4])
    change = np.linalg.lstsq(model, logs[0])[0][1]
    assert compared(logs, "AAABABBB", None, "xxxxyyyy")["log2_fold_change"][0] == pytest.approx(
        change
    )
    for groups, batches in (
        ("AAAABBBB", "xxxxyyyy"),
        ("AAAABBBB", "xxyyzzww"),
        ("AABBAACC", "xxxxxxyy"),
    ):
        with pytest.raises(nm.MassImageError, match=r"confounded: A and . share no batch"):
            compared(logs, groups, None, batches)
    with pytest.raises(nm.MassImageError, match="s7 has no batch"):
        compared(logs, "AAABABBB", None, [*"xxxxyyy", None])


def test_scaling_takes_out_each_sections_median_log_ratio():
    logs = np.random.default_rng(0).normal(0, 0.2, (41, 6)) + np.array([0, 1, 2, 5, 3, 4]) + 9
    scales = np.median(logs - logs.mean(axis=1, keepdims=True), axis=0)
    found, expected = compared(logs, "AAABBB", scale="median"), compared(logs - scales, "AAABBB")
    assert_allclose(
        found[["log2_fold_change", "p", "q"]], expected[["log2_fold_change", "p", "q"]], atol=1e-12
    )
    with pytest.warns(nm.MassImageWarning, match="rests on only 4 ions"):
        compared(logs[:4], "AAABBB", scale="median")


def test_even_a_few_findings_that_are_only_the_sections_gain_get_a_warning():
    random = np.random.default_rng(0)
    logs = (
        9
        + random.normal(0, 0.2, (120, 8))
        + np.array([0, 0.1, -0.1, 0, -0.21, -0.11, -0.31, -0.16])
    )
    with pytest.warns(nm.MassImageWarning, match="most ions move together"):
        assert 0 < (compared(logs, "AAAABBBB")["q"] < 0.05).sum() < 6


def test_a_ratio_is_not_scaled_with_the_ions():
    means = np.random.default_rng(0).lognormal(5, 0.05, (21, 6))
    means[1:, 3:] *= 4
    table = table_of(means, SIX).assign(window="100 ± 1")
    table.loc[table["name"] == "ion 0", ["mz", "window"]] = np.nan, "100 ± 1 / 200 ± 1"
    changes = analysis.compare_groups(table, SIX, scale="median")["log2_fold_change"]
    assert np.abs(changes).max() < 0.3


def test_two_rois_of_the_same_sections_are_paired():
    random = np.random.default_rng(0)
    stroma = random.normal(9, 2, (1, 6))
    tumour = stroma + random.normal(1, 0.2, (1, 6))
    table = pd.concat(
        [table_of(2**x, SIX, name) for name, x in (("s", stroma), ("t", tumour), ("u", stroma))]
    )
    found = analysis.compare_groups(table, {"s": "stroma", "t": "tumour"})
    assert found.loc[0, ["roi", "n_first", "n_second"]].tolist() == ["s and t", 6, 6]
    assert found["p"].tolist() == pytest.approx(stats.ttest_rel(tumour, stroma, axis=1).pvalue)
    animals = dict(zip(SIX, "aabbcc", strict=True))
    found = analysis.compare_groups(table, {"t": "tumour", "s": "stroma"}, animals)
    differences = (stroma - tumour).reshape(3, 2).mean(axis=1)
    assert_allclose(
        found.loc[0, ["log2_fold_change", "p"]].tolist(),
        [differences.mean(), stats.ttest_1samp(differences, 0).pvalue],
    )


def test_a_zero_counts_as_the_weakest_signal_of_the_table_in_one_pixel():
    table = table_of([[0, 8, 8, 8, 8, 8], [2] * 6], SIX)
    with pytest.warns(nm.MassImageWarning, match="detection limit"):
        assert analysis.compare_groups(table, SIX)["log2_fold_change"][0] == pytest.approx(1)
    table = table.assign(n_pixels=64, detected=np.where(table["mean"] > 0, 0.5, 0))
    with pytest.warns(nm.MassImageWarning, match="detection limit"):
        assert analysis.compare_groups(table, SIX)["log2_fold_change"][0] == pytest.approx(7 / 3)


def test_noise_round_zero_is_no_finding():
    table = table_of([[-0.1, -0.2, -0.05, 0.1, 0.2, 0.15]], SIX).assign(
        n_pixels=10**4, detected=0.5
    )
    with pytest.warns(nm.MassImageWarning):
        assert analysis.compare_groups(table, SIX)["p"][0] > 0.05


def test_one_subject_in_a_group_gives_no_p_however_many_sections_it_has():
    with pytest.warns(nm.MassImageWarning, match="fewer than two subjects"):
        found = compared([[1, 2, 3, 5, 6, 7]], "AAABBB", "aaabcd")
    assert_array_equal(
        found.loc[0, ["log2_fold_change", "p", "n_first", "n_second"]].tolist(), [4, np.nan, 1, 3]
    )


def test_a_saved_table_can_be_tested(tmp_path):
    table = table_of(np.random.default_rng(0).lognormal(5, 1, (5, 6)), SIX)
    table.attrs["quantity"] = "intensity / TIC"
    again = pd.read_csv(nm.save_table(table, tmp_path / "table.csv"))
    assert_allclose(*(analysis.compare_groups(own, SIX)["p"] for own in (table, again)))
