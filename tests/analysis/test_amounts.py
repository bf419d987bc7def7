import io
import json
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import tifffile
from typer.testing import CliRunner

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.analysis.amounts.amount_lists import read_amounts, typed_amount
from napari_mspix.cli import app
from napari_mspix.engine.smoothing import read_smoothed
from napari_mspix.formats.shared.tables import pasted_table
from napari_mspix.model.errors import MassImageError, MassImageWarning, recorded_warnings
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.mz.combination import Combination
from tests.analysis.spots import (
    AMOUNTS,
    LEVELS,
    NAMES,
    TRUTH,
    covered,
    rois,
    slide,
    spot_table,
    write_files,
)

USUAL = (0.03, 0.03, 0.04)


def points(x, y, **columns):
    names = [f"S{n}" for n in range(len(x))]
    return pd.DataFrame({"roi": names, "mean": y, **columns}), dict(zip(names, x, strict=True))


def fitted(image, ion="drug", **options):
    return analysis.fit_standards(analysis.roi_table(image, rois(), [ion]), AMOUNTS, **options)


def test_the_line_and_its_limits_are_din_32645s(shared_data):
    din = json.loads((shared_data / "statistics/din32645_expected.json").read_text())
    with recorded_warnings():
        curve = analysis.fit_standards(*points(din["x"], din["y"]), weights=None)
        found = curve.quantify(pd.DataFrame({"mean": [3500, 4200, 6000, 8000]}))
    assert (curve.intercept, curve.slope, curve.r_squared) == pytest.approx(
        (din["intercept"], din["slope"], din["r2"])
    )
    assert curve.lod == pytest.approx(din["detection_limit_din_alpha_beta_0.01"], abs=1e-5)
    assert curve.loq == pytest.approx(din["quantification_limit_k3_alpha_0.01"], abs=1e-5)
    inverse = din["inverse_of_3500_alpha_0.01"]
    assert found.loc[0, ["amount", "amount_se"]].tolist() == pytest.approx(
        [inverse["x"], inverse["se"]]
    )
    assert found["status"].tolist() == ["below LOD", "below LOQ", "ok", "above range"]


def same_as_r(curve, wanted):
    assert (curve.intercept, curve.slope, curve.r_squared) == pytest.approx(
        (wanted["intercept"], wanted["slope"], wanted["r2"]), rel=1e-6
    )
    found = curve.standards["back_calculated"][: wanted["points"]]
    assert found.tolist() == pytest.approx(wanted["back_calculated"], rel=1e-5)


@pytest.mark.parametrize("weights", [None, "1/x", "1/x^2"])
def test_replicate_spots_give_rs_fits(shared_data, weights):
    wanted = json.loads((shared_data / "standards/standards_expected.json").read_text())
    spots = pd.read_csv(shared_data / "standards/dihome_spots.csv")
    given = points(spots["amount_pg"], spots["response_perpixel"], n_pixels=spots["pixels"])
    with recorded_warnings() as said:
        curve = analysis.fit_standards(*given, weights, "pg/pixel", per_spot="pg")
    same_as_r(curve, wanted["dihome"]["refitted"][weights or "none"])
    assert not any("bends" in text for text in said)


def test_the_real_saturating_standards_give_rs_fits_and_never_pass_quietly(shared_data):
    folder = shared_data / "standards"
    wanted = json.loads((folder / "standards_expected.json").read_text())["sphingolipids"]
    levels = wanted["levels"]
    amounts = {f"Label {n}": x for n, x in zip(levels["label"], levels["amount_ng"], strict=True)}
    with recorded_warnings(), nm.open(folder / "cal.raw", width=719) as image:
        table = analysis.roi_table(
            image, tifffile.imread(folder / "cal_rois.tiff"), list(wanted["channels"])
        )
    for name, own in wanted["channels"].items():
        for weights in (None, "1/x", "1/x^2"):
            rows = table[table["name"] == name]
            with pytest.warns(MassImageWarning, match="bends|20% out"):
                curve = analysis.fit_standards(rows, amounts, weights, "ng/pixel", per_spot="ng")
            same_as_r(curve, own["fits"][weights or "none"])
            with pytest.warns(MassImageWarning, match="bends|20% out"):
                found = curve.quantify(pd.DataFrame({"mean": own["tissue_roi_means"]}))
            assert set(found["status"]) == {"below LOD"}
            assert any("20% out" in note for note in found.attrs["notes"])


def test_the_zinc_sections_give_the_authors_amounts(shared_data):
    wanted = json.loads((shared_data / "zinc/zinc_expected.json").read_text())["sections"]
    masks, known = np.load(shared_data / "zinc/tissue_masks.npz"), [0, 50, 100, 200, 400, 800]
    # The authors give their line, but not its standards.
    curve = analysis.fit_standards(*points(known, 1.308 + 0.0395 * np.array(known)))
    for name in wanted:
        with nm.open(shared_data / f"zinc/{name}.h5") as image:
            table = analysis.roi_table(image, (masks[name] > 0).astype(int), ["Zn64"])
        assert curve.quantify(table)["amount"][0] == pytest.approx(wanted[name]["zinc_ug_per_g"])


def test_intervals_hold_the_truth_under_suppression_only_with_an_internal_standard():
    assert 0.85 < np.mean([covered(seed) for seed in range(20)]) < 1
    assert not np.any(covered(0, is_ratio=False))


def test_sound_curves_are_quiet_and_their_limits_hold_but_a_bend_is_not():
    rng, blanks, at_limit = np.random.default_rng(0), [], []
    for _ in range(20):
        curve = analysis.fit_standards(*spot_table(rng, np.r_[0, LEVELS], USUAL))
        for seen, amount in ((blanks, 0), (at_limit, curve.lod)):
            seen += list(curve(spot_table(rng, np.full(100, amount), USUAL)[0]["mean"]) / curve.lod)
    assert np.mean(np.array(blanks) > 0.5) < 0.02
    assert np.mean(np.array(at_limit) < 0.4) < 0.02
    with recorded_warnings() as said:
        analysis.fit_standards(*spot_table(rng, np.repeat(LEVELS, 3), USUAL, loss=0.25))
    assert "bends: it flattens" in said[0]
    with pytest.warns(MassImageWarning, match="only 4 levels"):
        analysis.fit_standards(*spot_table(rng, np.repeat([0, *LEVELS[3:]], 2), USUAL))


def test_a_failed_spot_is_named_and_can_be_left_out():
    table, amounts = points(LEVELS, 10 * LEVELS * [1, 1.02, 0.99, 0.6, 1.01, 1, 0.98])
    with pytest.warns(MassImageWarning, match=r"1 standard back more than 20% out \(S3 -3"):
        analysis.fit_standards(table, amounts)
    standards = analysis.fit_standards(table, amounts, leave_out=["S3"]).standards
    assert standards["left_out"].tolist() == [n == 3 for n in range(7)]
    assert standards["error"][3] == pytest.approx(-0.4, abs=0.01)


def test_an_amount_in_a_whole_spot_goes_by_its_area_and_the_sections_mass():
    image = slide()
    plain = fitted(image, "drug / d4")
    # A spot is 64 pixels of 50 µm: 0.16 mm², and at 10 µm and 1.25 g/cm³, 2 µg of tissue.
    by_area = fitted(image, "drug / d4", unit="pg/mm2", per_spot="ng")
    by_mass = fitted(image, "drug / d4", per_spot="ng", thickness_um=10, density=1.25)
    assert by_area(3.0) == pytest.approx(plain(3.0) * 1000 / 0.16)
    assert by_mass(3.0) == pytest.approx(plain(3.0) * 1e-3 / 2e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"per_spot": "ng"}, "thickness and density"),
        ({"per_spot": "pmol"}, "cannot be turned into 'µg/g'"),
        ({"unit": "ng"}, "for a whole spot"),
        ({"thickness_um": 10}, "give per_spot"),
        ({"leave_out": list(AMOUNTS)[2:]}, "three standards"),
        ({"leave_out": ["L9"]}, "no ROI 'L9'"),
        ({"leave_out": ["tumour"]}, "has no amount"),
        ({"weights": "1/y"}, "weights must be"),
        ({"amounts": {"L1": -1}}, "0 or more"),
        ({"amounts": {"L1": 3, "L2": 2, "L3": 1}}, "does not rise"),
        ({"ions": ["drug", "d4"]}, "of one ion"),
    ],
)
def test_what_cannot_be_fitted_names_its_cause(options, cause):
    options = {"amounts": AMOUNTS, **options}
    table = analysis.roi_table(slide(), rois(), options.pop("ions", ["drug"]))
    with pytest.raises(MassImageError, match=cause):
        analysis.fit_standards(table, **options)


@pytest.mark.parametrize("ion", ["drug", "drug / d4", "300 ± 0.123456789 / 304 ± 1"])
def test_a_quantified_ion_is_an_ion_like_any_other(ion):
    cube, sampled = slide().cube().compute(), np.ones((30, 70), bool)
    sampled[13, 5:9] = sampled[28:, 68:] = False
    image = nm.MassImage.from_array(
        cube, [300, 304, 760], names=NAMES, sampled=sampled, channel_axis=0
    )
    curve, below = fitted(image, ion), np.where(sampled, cube[1] if "/" in ion else 1, 0)
    above, own = cube[0] * sampled, pickle.loads(pickle.dumps(curve.ion))
    with np.errstate(invalid="ignore"):
        wanted = (above / below - curve.intercept) / curve.slope
        sums = (x.reshape(15, 2, 35, 2).sum(axis=(1, 3)) for x in (above, below))
        coarse = (np.divide(*sums) - curve.intercept) / curve.slope
    assert np.nanmin(wanted) < 0
    np.testing.assert_allclose(image.ion_image(own, normalize="tic"), wanted, atol=1e-12)
    np.testing.assert_allclose(image.read_levels(own, 0, 1)[1], coarse, atol=1e-12)
    np.testing.assert_allclose(image.ion_images(["d4", own], 1)[1], coarse, atol=1e-12)
    smooth, raw = (
        read_smoothed(image, window, None, 1, 0, None, Region.whole(image.shape))
        for window in (own.window, Combination(own.window.terms, own.window.divisors))
    )
    np.testing.assert_allclose(smooth, curve(raw), atol=1e-9)
    lazy = curve(image.ion_image(ion))
    assert isinstance(lazy, da.Array)
    np.testing.assert_allclose(lazy.compute()[sampled], wanted[sampled], atol=1e-12)
    table = analysis.roi_table(image, rois(), [own, "d4"])
    direct = curve.quantify(analysis.roi_table(image, rois(), [ion]))
    columns = ["amount", "amount_se", "status", "unit", "ci_low", "ci_high"]
    pd.testing.assert_frame_equal(table[columns][::2].reset_index(drop=True), direct[columns])
    assert table["amount"][1::2].isna().all()


def test_a_small_roi_has_the_noise_of_its_few_pixels():
    image = slide(scatter=0.01)
    some = {"all": rois()["cortex"], "few": nm.Roi.rectangle((12, 4), (13, 5))}
    some["one"] = nm.Roi.pixel(12, 4)
    found = analysis.roi_table(image, some, [fitted(image, "drug / d4").ion])
    assert found["amount_se"][1] > 2 * found["amount_se"][0]
    assert found["status"][[0, 2]].tolist() == ["ok", "below LOQ"]
    assert np.isnan(found["amount_se"][2])


def test_other_pixels_or_bins_are_refused_unless_the_signal_is_a_ratio():
    image = slide()
    plain, ratio = fitted(image), fitted(image, "drug / d4")
    for other in (slide(size=(20, 20)), analysis.bin_pixels(slide(size=None), 2)):
        with pytest.raises(MassImageError, match="standards had pixels of 2,500 µm²"):
            other.ion_image(plain.ion)
        with pytest.raises(MassImageError, match="standards had pixels of 2,500 µm²"):
            plain.quantify(analysis.roi_table(other, None, ["drug"]))
        middle = [n * 20 // (70 // other.shape[1]) for n in (1, 2.5)]
        assert other.read(ratio.ion)[*map(int, middle)] == pytest.approx(TRUTH["tumour"], rel=0.3)
    with pytest.raises(MassImageError, match="same ion"):
        plain.quantify(analysis.roi_table(image, None, ["d4"]))
    with pytest.raises(MassImageError, match="normalise both alike"):
        plain.quantify(analysis.roi_table(image, None, ["drug"], "tic"))


def test_standards_may_lie_in_another_section_and_an_unmeasured_one_has_no_amounts():
    other = nm.MassImage.from_array(
        np.ones((30, 70, 1)), [760], names=["lipid"], pixel_size_um=(50, 50)
    )
    with recorded_warnings():
        study = nm.combine({"standards": slide(), "dosed": slide(1), "other": other})
        curve = fitted(study)
    assert set(curve.standards["section"]) == {"standards"}
    assert curve.slope == pytest.approx(fitted(slide()).slope)
    values = study.read(curve.ion)
    assert np.isnan(values[study.sections["other"].slices]).all()
    np.testing.assert_allclose(values[study.sections["dosed"].slices], curve(slide(1).read("drug")))


def test_a_combination_from_before_there_were_lines_is_the_same():
    old = Combination(("a",), ("b",))
    del vars(old)["line"]
    assert {pickle.loads(pickle.dumps(old))} == {Combination(("a",), ("b",))}


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("L1\t0.5\nL2\t2\nL3\t10", None),
        ("Standards, 3 May\n\nROI;Amount (ug/g)\nl3;10\n\nL1;0,5\nL2;2,0\n;\n", "µg/g"),
        ("sample,amount_ng,level\r\nCal_1,0.5,L1\r\nCal_2,2,L2\r\nCal_3,10,L3", "ng"),
        ("No\tName\tconc_ug_g\n1\tL1\t0.5\n2\tL2\t2\n3\tL3\t1e1", "µg/g"),
        ("L1\t0,5 pmol\nL2\t2 pmol\nL3\t10pmol", "pmol"),
        ("L1\t0.5\tng/mm2\nL2\t2\tng/mm2\nL3\t10\tng/mm2", "ng/mm²"),
        ("µg/g\n0,5\n2\n10\n", "µg/g"),
        ("0,5\n2,0\n10,0\n", None),
        ("Dosed at 5 mg/kg\nROI\tamount\nL1\t0.5\nL2\t2\nL3\t10", None),
        ("ROI\tNG/SPOT\nL1\t0.5\nL2\t2\nL3\t10", "ng"),
        ("ROI\tCarbon [wt %]\nL1\t0.5\nL2\t2\nL3\t10", "wt %"),
        ("0.5 ng\n2 ng\n10 ng\n", "ng"),
    ],
)
def test_amounts_are_read_as_people_have_them(text, unit):
    found = read_amounts(pasted_table(text), ["L1", "L2", "L3", "tumour"], ["drug"])
    assert found == ({"": {"L1": 0.5, "L2": 2, "L3": 10}}, unit)


def test_each_ion_may_have_amounts_of_its_own():
    table = pasted_table("\tZn66 (ppm)\tFe57 (ppm)\nL1\t1\t5\nL2\t2\t-\nbg\tblank\t0")
    wanted = {"Zn66": {"L1": 1, "L2": 2, "bg": 0}, "Fe57": {"L1": 5, "bg": 0}}
    assert read_amounts(table, ["L1", "L2", "bg"], ["Fe57", "Zn66"]) == (wanted, "ppm")
    assert list(map(typed_amount, ["0,25 ug/g", " "])) == [(0.25, "µg/g"), (None, None)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("L1\t5 ng\nL2\t1 µg", "several units"),
        ("L1\t1,500\nL2\t2", "could be 1.5 or 1500"),
        ("L1\t1\nL1\t2", "twice"),
        ("L1\t1\t5\nL2\t2\t6", "several columns"),
        ("A\t1\nB\t2", "the ROIs' names"),
        ("1\n\n2", "empty row"),
        ("\n2", "empty row"),
        ("blank\n1\n2", "only 2 ROIs"),
        ("ROI,amount\nL1,0,5\nL2,2", "more numbers than headings"),
        ("1\n2\n3", "only 2 ROIs"),
        ("L1\t1\nL2\tlots", "'lots' is not a number"),
        ("L1\t-1", "0 or more"),
    ],
)
def test_unclear_amounts_are_refused(text, cause):
    with pytest.raises(MassImageError, match=cause):
        read_amounts(pasted_table(text), ["L1", "L2"], [])


def test_a_curves_warnings_are_in_its_tables_and_on_its_figure(tmp_path):
    image, amounts = slide(), AMOUNTS | {"L7": 300}
    with recorded_warnings():
        curve = analysis.fit_standards(analysis.roi_table(image, rois(), ["drug"]), amounts)
    with recorded_warnings() as said:
        table = analysis.roi_table(image, rois(), [curve.ion, "d4"], "tic")
        figure = nm.save_figure(image, [curve.ion], tmp_path / "a.svg", curves=True, dpi=30)
    assert sum("20% out" in text for text in said) == 2
    drawn = figure.read_text(encoding="utf-8")
    assert all(words in drawn for words in ("20% out", "µg/g; hatched", "error, %"))
    wide = pd.read_csv(nm.save_table(table, tmp_path / "a.csv", wide=True))
    assert list(wide)[4:] == ["drug (µg/g)", "d4 / TIC", "drug status", "warnings"]
    assert wide["drug (µg/g)"].tolist() == pytest.approx(table["amount"][::2].tolist())
    assert "20% out" in wide["warnings"][0]


def test_amounts_below_the_limit_make_no_finding_but_a_dose_does():
    curve = analysis.fit_standards(*spot_table(np.random.default_rng(0), LEVELS, USUAL))
    groups = dict(zip("abcdef", ["vehicle"] * 3 + ["dosed"] * 3, strict=True))

    def tested(amounts):
        rows = {"section": list(groups), "roi": "all", "name": "drug", "mz": 300.0}
        table = pd.DataFrame(rows | {"mean": curve.intercept + curve.slope * np.array(amounts)})
        with pytest.warns(MassImageWarning, match="below the LOD"):
            return analysis.compare_groups(curve.quantify(table), groups).iloc[0]

    noise = [-0.01, -0.02, -0.015]
    assert np.isnan(tested([*noise, 0.05, 0.06, 0.055])["p"])
    dosed = tested([*noise, 20, 25, 22])
    assert dosed["p"] < 0.001
    assert dosed["log2_fold_change"] == pytest.approx(np.log2(22.24 / curve.lod), abs=0.01)
    assert dosed["mean_first"] == pytest.approx(-0.015)


def test_the_command_line_takes_a_table_of_amounts(tmp_path, monkeypatch):
    write_files(tmp_path)
    monkeypatch.chdir(tmp_path)
    words = "table dosed.mspix --roi dosed.geojson --mz drug --standards amounts.csv"
    result = CliRunner().invoke(app, [*words.split(), "--internal-standard", "d4"])
    last, image = pd.read_csv(io.StringIO(result.stdout)).iloc[-1], slide()
    wanted = analysis.roi_table(image, rois(), [fitted(image, "drug / d4").ion])["amount"]
    assert (last["amount"], last["unit"]) == (pytest.approx(wanted.iloc[-1]), "ng/g")


def test_cells_are_in_the_unit_and_have_a_status(tmp_path):
    image, labels = slide(), np.zeros((30, 70), int)
    labels[12:28, 46:66], labels[29, :9] = 1, 2
    ion = fitted(image, "drug / d4").ion._replace(name="drug")
    cells = pd.read_csv(
        nm.save_table(analysis.cell_table(image, labels, [ion]), tmp_path / "a.csv")
    )
    wanted = analysis.roi_table(image, labels, [ion])["amount"]
    assert cells["drug (µg/g)"].tolist() == pytest.approx(wanted.tolist())
    assert cells["drug status"].tolist() == ["ok", "below LOD"]
    matrix = pd.DataFrame(np.eye(2), ["Nd142", "Nd143"], ["Nd142", "Nd143"])
    with pytest.raises(MassImageError, match="not corrected for spillover"):
        analysis.cell_table(image, labels, [ion], spillover=matrix)
