"""Isomers are two ions, from their peaks to tables, tests and figures."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.cli import app
from napari_mspix.ions import resolve
from napari_mspix.model.mz.mobility import cross_section
from tests.isomers import Planted, two_isomers, write_run

IONS = two_isomers()
MZ = IONS[0].mz


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return write_run(tmp_path_factory.mktemp("isomers") / "a.d", IONS)


@pytest.fixture
def image(run):
    with nm.open(run.path) as image:
        yield image


def strong_peaks(image, count=4, **options):
    peaks = analysis.find_peaks(image.spectrum(), max_peaks=count, **options)
    return sorted(peaks, key=lambda peak: (round(peak.mz, 1), peak.mobility or 0))


def test_two_planted_isomers_are_two_peaks_with_their_own_images(image, run):
    peaks = strong_peaks(image)
    assert_allclose([peak.mobility for peak in peaks], [ion.mobility for ion in IONS], rtol=1e-3)
    assert_allclose([peak.mz for peak in peaks], [ion.mz for ion in IONS], rtol=2e-6)
    assert_allclose(peaks[0].ccs, cross_section(1.4, MZ), rtol=1e-3)
    assert [peak.window.mobility is None for peak in peaks] == [False, False, True, True]
    for peak, ion, other in zip(peaks, IONS[:2], IONS[1::-1], strict=False):
        found = image.read(peak)
        assert_array_equal(found, run.image(peak.window))
        assert_allclose(found.sum(), peak.area)
        assert np.corrcoef(found.ravel(), ion.rates.ravel())[0, 1] > 0.9
        assert abs(np.corrcoef(found.ravel(), other.rates.ravel())[0, 1]) < 0.15
    assert not (run.inside(peaks[0].window) & run.inside(peaks[1].window)).any()
    whole = strong_peaks(image, 3, mobility=False)
    assert [(peak.mobility, peak.ccs, peak.window.mobility) for peak in whole] == [(None,) * 3] * 3


def test_an_rois_peaks_are_split_by_its_own_pixels(tmp_path):
    ions = [replace(ion, rates=ion.rates - 5) for ion in IONS[:2]]
    with nm.open(write_run(tmp_path / "a.d", ions).path) as image:
        spectrum = image.spectrum(nm.Roi.rectangle((4, 0), (7, 4)))
        (peak,) = analysis.find_peaks(spectrum, max_peaks=1)
        assert (round(peak.mobility, 2), peak.window.mobility) == (1.4, None)
    with pytest.warns(nm.MassImageWarning, match="closed, so its peaks were not split"):
        assert analysis.find_peaks(spectrum, max_peaks=1)[0].mobility is None


def test_isobars_that_only_mobility_parts_get_their_own_mz(tmp_path):
    ions = [IONS[0], replace(IONS[1], sample=1001.5)]
    with nm.open(write_run(tmp_path / "a.d", ions).path) as image:
        found = [peak.mz for peak in strong_peaks(image, 2)]
    assert_allclose(np.diff(found), ions[1].mz - ions[0].mz, rtol=0.15)


def test_single_ions_of_any_strength_are_not_split(tmp_path):
    random = np.random.default_rng(0)
    ions = [
        Planted(at, random.uniform(1, 2), np.full((8, 10), 10 ** random.uniform(-0.5, 1.5)), width)
        for at, width in zip(range(50, 3950, 20), np.tile([0.017, 0.05, 0.1], 65), strict=True)
    ]
    with nm.open(write_run(tmp_path / "a.d", ions, noise=300).path) as image:
        peaks = analysis.find_peaks(image.spectrum())
    assert sum(peak.mobility is not None for peak in peaks) > 120
    assert not [peak for peak in peaks if peak.window.mobility]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("760.585 ± 10 ppm, 1/K0 1.38-1.42", (1.38, 1.42)),
        ("760.585 10ppm 1/k0: 1,42 to 1,38", (1.38, 1.42)),
        ("760.5-760.7 @ 1.4 ± 0.02", (1.38, 1.42)),
        ("PC 34:1 [M+H]+ 1/K0=1.4 +- 1%", (1.386, 1.414)),
        ("885.5499 CCS 294.9179", 1.45),
        ("C42H82NO8P [M+H]+ @1.4", 1.4),
    ],
)
def test_a_mobility_can_be_typed(text, expected):
    target = analysis.parse_mz(text)
    assert_allclose(target.mobility, expected, rtol=1e-5)
    assert "1/K0 1." in target.label
    assert target.window(ppm=5).mobility == (target.mobility if np.ndim(expected) else None)


def test_a_typed_cross_section_goes_by_the_adducts_charge():
    target = analysis.parse_mz("C80H150O17P2 [M-2H]2- CCS 404")
    assert_allclose(cross_section(target.mobility, target.mz, 2), 404)


@pytest.mark.parametrize("text", ["760.5 1/K0 285", "760.5 @ 1.4-", "760.5 @ 1.3 @ 1.4", "@ 1.4"])
def test_a_senseless_mobility_is_refused(text):
    with pytest.raises(nm.MassImageError):
        analysis.parse_mz(text)


def test_a_window_reads_back_from_its_own_text_in_sums_and_ratios(image):
    first, second = (nm.Window.around(341.5, ppm=9, mobility=r) for r in [(1.3, 1.4), (1.5, 1.6)])
    (ion,) = resolve(image, [f"({first} + {second}) / {second}"])
    assert (ion.window.terms, ion.window.divisors) == ((first, second), (second,))


def test_one_value_takes_the_range_of_its_peak(image):
    peaks = strong_peaks(image)
    typed = [f"{MZ} @ 1.39", f"{MZ} ± 20 ppm @ 1.45", f"{IONS[2].mz} @ 1.26"]
    found = [ion.window.mobility for ion in resolve(image, typed)]
    assert found == [peak.window.mobility for peak in peaks[:3]]
    with pytest.warns(nm.MassImageWarning, match=r"2% of its mob.* 1.485-1.515 .* -16.7% away"):
        resolve(image, [f"{IONS[2].mz} @ 1.5"])
    with pytest.warns(nm.MassImageWarning, match="only one peak there, so both have the same"):
        resolve(image, [f"{IONS[2].mz} @ 1.24", f"{IONS[2].mz} @ 1.26"])
    matches = analysis.match_peaks([*typed, f"{IONS[2].mz} @ 1.5", str(MZ)], peaks)
    assert [match.peak for match in matches] == [*peaks[:3], peaks[0]]


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("1/K0", ["1.4", "1.44"]),
        ("Mob. 1/K0", ["1,40", "1,44"]),
        ("Inverse reduced mobility (V·s/cm²)", ["1.39", "1.45"]),
        ("CCS (Å²)", [f"{cross_section(at, MZ):.1f}" for at in (1.4, 1.44)]),
        ("Predicted CCS [M-H]-", [f"{cross_section(at, MZ):.1f}" for at in (1.4, 1.44)]),
    ],
)
def test_a_lists_column_of_mobilities_tells_its_isomers_apart(image, heading, cells):
    rows = (f"PX\t{MZ}\t[M-H]-\t7\t{cell}" for cell in cells)
    listed = analysis.parse_mass_list("\n".join([f"name\tm/z\tadduct\tΔCCS [%]\t{heading}", *rows]))
    table, peaks = analysis.roi_table(image, None, listed), strong_peaks(image)[:2]
    assert_allclose(table["sum"], [peak.area for peak in peaks])
    plain = nm.MassImage.from_array(np.ones((2, 2, 2)), [MZ, MZ + 1])
    assert analysis.roi_table(plain, None, listed[:1])["sum"].tolist() == [4]
    with pytest.warns(nm.MassImageWarning, match="this image has none, so both have the same"):
        analysis.roi_table(plain, None, listed)


def test_a_lists_cross_section_goes_by_its_charge_and_an_odd_cell_only_warns():
    text = "m/z,adduct,CCS\n723.48,[M-2H]2-,404.3563\n500,[M-H]-,\n600,[M-H]-,n.d.\n"
    with pytest.warns(nm.MassImageWarning, match="'n.d.' in its column 'CCS'"):
        found = [target.mobility for target in analysis.parse_mass_list(text)]
    assert found == [pytest.approx(1, 1e-5), None, None]


def study_of(folder, shifts, effect=1.0):
    images = {}
    for number, shift in enumerate(shifts):
        random = np.random.default_rng([number, 1])
        ions = [*IONS, *(Planted(at, 1.1 + at / 5000, IONS[2].rates) for at in (300, 600, 1500))]
        ions = [
            replace(ion, rates=ion.rates * random.lognormal(0, 0.05), mobility=ion.mobility * shift)
            for ion in ions
        ]
        ions[1].rates *= effect if number >= len(shifts) / 2 else 1
        images[f"s{number}"] = nm.open(write_run(folder / f"{number}.d", ions, number).path)
    study = nm.combine(images)
    study.source.on_close += [image.close for image in images.values()]
    return study, {name: "ab"[2 * n >= len(shifts)] for n, name in enumerate(images)}


def test_only_the_isomer_that_changed_differs_between_groups(tmp_path):
    study, groups = study_of(tmp_path, [1.0] * 6, effect=2)
    with study:
        peaks = strong_peaks(study, 7)
        table = analysis.roi_table(study, None, peaks)
        tests = analysis.compare_groups(table, groups)
        assert tests["name"].nunique() == 7
        (found,) = tests[tests["q"] < 0.05].itertuples()
        assert found.mobility_low < 1.442 < found.mobility_high
        assert abs(abs(found.log2_fold_change) - 1) < 0.2
        pair = [peak for peak in peaks if peak.window.mobility]
        figure = nm.save_figure(study, pair, tmp_path / "a.svg", table=table, tests=tests)
    for peak in pair:
        assert "1/K0 {:.4g}-{:.4g}".format(*peak.window.mobility) in figure.read_text("utf-8")


def test_sections_of_other_mobilities_get_a_warning_that_tables_keep(tmp_path):
    study, _ = study_of(tmp_path, [1.0, 1.008])
    with study:
        with pytest.warns(nm.MassImageWarning, match=r"differ in 1/K0 by up to 0.8%"):
            peaks = strong_peaks(study, 7)
        assert "differ in 1/K0" in analysis.roi_table(study, None, peaks).attrs["warnings"][0]


def test_a_column_for_one_adduct_serves_rows_that_name_none():
    (row,) = analysis.parse_mass_list("name,m/z,CCS [M-2H]2-\nx,723.48,404.3563")
    assert cross_section(row.mobility, 723.48, 2) == pytest.approx(404.3563)
    with pytest.warns(nm.MassImageWarning, match="no column of adducts"):
        analysis.parse_mass_list("name,m/z,CCS [M+H]+,CCS [M+Na]+\nx,760.585,283,291")


@pytest.mark.parametrize(
    ("text", "words"), [("760.5 CCS 1.4", "is no CCS"), ("760.5 @ 1.4 ± 9 ppm", "comes before it")]
)
def test_a_slip_in_a_typed_mobility_is_refused(text, words):
    with pytest.raises(nm.MassImageError, match=words):
        analysis.parse_mz(text)


def test_a_saved_table_says_that_a_listed_mobility_missed(run, tmp_path):
    (listed := tmp_path / "list.csv").write_text(f"name,m/z,1/K0\noff,{IONS[2].mz},1.21\n")
    line = ["table", str(run.path), "--list", str(listed), "-o", str(tmp_path / "a.csv")]
    assert CliRunner().invoke(app, line).exit_code == 0
    assert "The nearest is at 1/K0 1.25, +3." in (tmp_path / "a.csv").read_text("utf-8")
