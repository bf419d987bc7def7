import gzip
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pyimzml.ImzMLWriter import ImzMLWriter

import napari_mspix as nm
from benchmarks.annotation import plain_scores
from napari_mspix import analysis
from napari_mspix.analysis.annotation import scoring
from napari_mspix.analysis.annotation.databases import as_database
from napari_mspix.analysis.annotation.hits import Annotation, Hit
from napari_mspix.chemistry.lipids import lipid_database
from napari_mspix.formats.sample.study import IONS, sample_section

LIPIDS = [name.partition(" [")[0] for name in IONS if name.startswith(("PC", "PE", "SM", "LPC"))]
OTHERS = list(lipid_database())[::100]
COLUMNS = ["formula", "adduct", "mz", "names", "spectral", "spatial", "chaos", "msm", "fdr"]


@pytest.fixture(scope="module")
def section():
    return sample_section(1)


def write_points(path, spectra, **options):
    with ImzMLWriter(str(path), mode="processed", **options) as writer:
        for (row, column), (mz, values) in spectra.items():
            order = np.argsort(mz)
            writer.addSpectrum(mz[order], values[order], (column + 1, row + 1))
    return nm.open(path)


@pytest.mark.parametrize("kind", ["own m/z", "channels", "calibrated", "study"])
def test_scores_equal_those_of_whole_images(tmp_path, small_tiles, monkeypatch, request, kind):
    monkeypatch.setattr(scoring, "PASS_ENTRIES", 3000)
    monkeypatch.setattr(scoring, "_TASK_ENTRIES", 700)
    if kind != "channels":
        request.getfixturevalue("few_exact")
    random, spectra = np.random.default_rng(0), {}
    for pixel in np.ndindex(11, 14):
        if random.random() < 0.9:  # denser towards m/z 100, and often twice in one window
            mz = 100 + 0.02 * random.random(60) ** 3
            spectra[pixel] = mz, random.integers(-1, 9, 60) * random.choice([1.0, 0.3])
    peaks = np.stack([100 + 0.02 * random.random((60, 4)) ** 2, random.uniform(1, 100, (60, 4))], 1)
    peaks[::2, 0, 1] = peaks[::2, 0, 0] * (1 + 1e-6)
    peaks[::3, :, 3] = 0
    with write_points(tmp_path / "a.imzML", spectra) as image:
        if kind == "calibrated":
            image = image.with_mz(image.mz * (1 + 2e-6))
        image = nm.combine([image, image]) if kind == "study" else image
        found, sampled = scoring.score_ions(image.source, peaks, 3, None), image.sampled().compute()
        windows = [nm.Window.around(mz, ppm=3) for mz in peaks[:, 0].ravel()]
        stacks = image.ion_images(windows).compute().reshape(60, 4, *image.shape)
    assert np.count_nonzero(found[:, 2]) > 25
    for images, heights, scores in zip(stacks, peaks[:, 1], found, strict=True):
        expected = plain_scores(images, heights, sampled)
        assert_allclose(scores[:3], [*expected[:2], expected[2] * (expected[1] > 0)], atol=1e-9)


def test_a_large_clean_image_keeps_its_score():
    pattern = analysis.isotope_pattern("C42H82NO8P", "+H")
    plane = np.pad(np.ones((320, 320)), 1)[..., None]
    image = nm.MassImage.from_array(plane * pattern.intensity, pattern.mz)
    (hit,) = analysis.annotate(image, ["PC 34:1"], "+H").itertuples()
    assert (hit.chaos, hit.fdr) == (1 - 1 / 320**2, 0.025)
    assert hit.msm > 0.99


def test_the_rate_is_the_least_of_its_own_and_all_lower_scores():
    targets, decoys = np.array([0.9, 0.5, 0.4, 0.0]), np.array([0.8, 0.45, 0.1, 0, 0, 0, 0, 0])
    rates = scoring.false_discovery_rates(targets, decoys, 2, with_zeros=False)
    assert rates.tolist() == [1 / 4, 2 / 6, 3 / 8, 1]
    assert scoring.false_discovery_rates(targets, decoys, 2, with_zeros=True)[3] == 9 / 10


def test_the_samples_lipids_are_found_with_their_rivals(section):
    table = analysis.annotate(section, [*LIPIDS, "CAR 22:5", *OTHERS])
    assert list(table.columns) == COLUMNS
    assert table["fdr"].is_monotonic_increasing
    passing = table.query("fdr <= 0.1")
    found = {f"{hit.names.split('; ')[0]} {hit.adduct}" for hit in passing.itertuples()}
    assert found >= {name for name in IONS if name.partition(" [")[0] in LIPIDS}
    assert table.attrs["rivals"]["C24H50NO7P [M+H]+"].startswith("CAR 22:5 [M+Na]+")
    assert not table.attrs["notes"]


def test_a_hit_names_no_peak_that_a_better_one_claims_even_if_that_does_not_pass():
    def hit(name, mz, msm, fdr, second=40):
        return Hit(name, "", (), ((mz, 100, 100), (mz + 1, 40, second)), 1, 1, 1, msm, fdr)

    hits = (
        *(hit("rivalled", 500, 0.7, 0.05), hit("better", 500.001, 0.9, 0.2)),
        *(
            hit("a", 600, 0.9, 0.05),
            hit("isotope", 601, 0.8, 0.05),
            hit("flank", 600.002, 0.1, 0.1),
        ),
        *(
            hit("b", 700, 0.9, 0.05, 400),
            hit("too tall", 701, 0.8, 0.05),
            hit("beside", 700.003, 0.8, 0.1),
        ),
    )
    leading = Annotation(hits, 3, "tof", 1e5, (), 8).leading(0.1)
    assert [hit.formula for hit in leading] == ["a", "b", "beside", "too tall"]


def test_a_mass_error_is_warned_of_with_references_that_mend_it(section):
    moved = section.with_mz(section.mz * (1 + 7e-6))
    with pytest.warns(nm.MassImageWarning) as warned:
        table = analysis.annotate(moved, LIPIDS + OTHERS)
    assert "about +7.0 ppm from the formulas" in str(warned[0].message)
    mended = analysis.correct_drift(moved, table.attrs["references"], ppm=15)
    assert len(analysis.annotate(mended, LIPIDS).query("fdr <= 0.1")) >= 20


def test_drift_and_a_low_resolution_are_warned_of(tmp_path, few_exact, sample):
    random, ions = (
        np.random.default_rng(0),
        np.array([analysis.parse_mz(n).mz for n in set(LIPIDS)]),
    )
    spectra = {
        (row, column): (ions * (1 + 1e-6 * random.normal(row - 7.5, 0.5, len(ions))), ions)
        for row, column in np.ndindex(16, 16)
    }
    with write_points(tmp_path / "a.imzML", spectra, polarity="positive") as image:
        with pytest.warns(nm.MassImageWarning) as warned:
            analysis.annotate(image, LIPIDS)
        assert "varies between pixels" in str(warned[0].message)
    with pytest.warns(nm.MassImageWarning) as warned:
        analysis.annotate(sample, ["C27H44"], "+H")
    assert "too low to tell formulas" in str(warned[0].message)


def test_noise_gives_next_to_none_and_no_hits_give_a_reason(tmp_path, few_exact, section):
    random = np.random.default_rng(0)
    spectra = {p: (random.uniform(700, 760, 2000), random.random(2000)) for p in np.ndindex(9, 9)}
    formulas = [f"C{c}H{h}NO{o}P" for c in (39, 40) for h in range(60, 84, 2) for o in (7, 8, 9)]
    with write_points(tmp_path / "a.imzML", spectra, polarity="positive") as image:
        with pytest.warns(nm.MassImageWarning, match="as noise can give"):
            table = analysis.annotate(image, formulas)
        assert len(table.query("fdr <= 0.1")) < 0.02 * 3 * len(formulas) < len(table)
        with pytest.warns(nm.MassImageWarning, match="no ion passes an FDR of 10%"):
            analysis.annotate(image, table.query("adduct == '[M+K]+'")["formula"][-9:], "+K")
    with pytest.warns(nm.MassImageWarning, match="no ion to look for lies between m/z 25"):
        empty = analysis.annotate(section, ["C2H6O", "NaCl"], ["+H", "[M+H-H2O]+", "[M+2H]2+"])
    assert (len(empty), list(empty.columns)) == (0, COLUMNS)


@pytest.mark.filterwarnings("ignore::napari_mspix.MassImageWarning")
def test_what_the_file_states_goes_before_the_defaults_and_after_what_is_given(tmp_path):
    image = nm.MassImage.from_array(np.ones((2, 2, 2)), [1, 2], metadata={"polarity": "negative"})
    path = nm.write(image, tmp_path / "a.imzML")
    term = '<cvParam cvRef="MS" accession="MS:1000{}" name="a" value="{}"/>'
    parts = f"<componentList><analyzer>{term.format('079', '')}</analyzer></componentList>"
    text = path.read_text().replace(
        "</instrumentConfiguration>", f"{parts}</instrumentConfiguration>"
    )
    path.write_text(text.replace("</scan>", f"{term.format(800, 120000)}</scan>"))

    def used(**options):
        attrs = analysis.annotate(stated, ["C6H12O6"], **options).attrs
        return attrs["analyzer"], attrs["resolving_power"], attrs["adducts"]

    with nm.open(path) as stated:
        assert used() == ("fticr", 240_000, ["[M-H]-", "[M+Cl]-"])
        assert used(analyzer="orbitrap", resolving_power=140_000)[:2] == ("orbitrap", 140_000)
        assert used(adducts=["-CH3", "+OAc"])[2] == ["[M-CH3]-", "[M+OAc]-"]
        with pytest.raises(nm.MassImageError, match="all of one polarity"):
            used(adducts=["+H", "-H"])


def test_it_reports_progress_and_can_be_cancelled(section):
    told = []
    analysis.annotate(section, LIPIDS, progress=told.append)
    assert told == sorted(told)
    assert told[-1] == 1

    def cancel(fraction):
        if fraction > 0.6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        analysis.annotate(section, LIPIDS, progress=cancel)


@pytest.mark.parametrize(
    "text",
    [
        "HMDB_ID,NAME,SMILES,CHEMICAL_FORMULA,AVERAGE_MASS,MONO_MASS\n1,a,CCO,C2H6O,46.07,46.04\n"
        "2,b,COC,H6C2O,46.07,46.04",
        "# METASPACE\n# URL: here\ngroup,formula,adduct,ion,mz,ionFormula,moleculeNames\n"
        "g,C2H6O,M+H,C2H6O+H+,47.049,C2H7O,a\ng,C2H6O,M+Na,C2H6O+Na+,69.03,C2H6ONa,b",
        "LM_ID\tCOMMON_NAME\tSYSTEMATIC_NAME\tFORMULA\tMASS\n1\ta\tx\tC2H6O\t46\n2\tb\ty\tC2H6O\t46",
        "a;C2H6O\nb;C2H6O",
    ],
)
def test_a_table_of_formulas_is_read_and_isomers_are_joined(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    assert as_database(tmp_path / "a.csv") == {"C2H6O": ("a", "b")}


def test_what_is_no_formula_is_left_out_with_a_warning():
    with pytest.warns(nm.MassImageWarning, match="2, the first being 'C5H8O2R'"):
        found = as_database(["C5H8O2R", analysis.Target(23.0), analysis.parse_mz("PC 34:1 +K")])
    assert found == {"C42H82NO8P": ("PC 34:1",)}


@pytest.fixture
def planted(shared_data):
    with nm.open(shared_data / "study" / "planted.imzML") as image:
        yield image, json.loads((shared_data / "study" / "planted_expected.json").read_text())


def engine_scores(image, rows):
    peaks = np.array([[row["theo_mz"], row["theo_intensity"]] for row in rows])
    expected = [[row[name] for name in ("spectral", "spatial", "chaos")] for row in rows]
    return scoring.score_ions(image.source, peaks, 3, None)[:, :3], np.array(expected)


def test_scores_and_rates_equal_metaspaces(planted):
    image, answers = planted
    rows, decoys, rates = (answers["version_3"][key] for key in ("scores", "decoys", "fdr"))
    found, expected = engine_scores(image, rows)
    assert_allclose(found[:, ::2], expected[:, ::2], atol=1e-7, rtol=0)
    assert_allclose(found[:, 1], expected[:, 1], atol=5e-6, rtol=0)
    # That difference is the engine's own rounding: it adds pixel after pixel in float32.
    for row, ours in zip(rows, found[:, 1], strict=True):
        windows = [nm.Window.around(mz, ppm=3) for mz in row["theo_mz"]]
        pixels = image.ion_images(windows).compute().reshape(4, -1).T
        for dtype, wanted, limit in (("f4", row["spatial"], 1e-6), ("f8", ours, 1e-12)):
            values = pixels[pixels.any(axis=1)].astype(dtype)
            mean, n_zeros = values.cumsum(axis=0)[-1] / 868, 868 - len(values)
            centred = values - mean
            products = (centred * centred[:, :1]).cumsum(axis=0)[-1] + mean * mean[0] * n_zeros
            squares = (centred * centred).cumsum(axis=0)[-1] + mean * mean * n_zeros
            likeness = products / np.sqrt(np.where(squares, squares, 1) * squares[0].item())
            assert abs(np.average(likeness[1:], weights=row["theo_intensity"][1:]) - wanted) < limit

    msm = {
        (row["formula"], row["modifier"]): score
        for row, score in zip(rows, found.prod(axis=1), strict=True)
    }
    others = np.array([msm.get((f, d), 0) for f, drawn in decoys.items() for d in drawn.split()])
    ours = {}
    for adduct in answers["config"]["adducts"]:
        targets = np.array([msm.get((formula, adduct), 0) for formula in decoys])
        own = scoring.false_discovery_rates(targets, others, 20, with_zeros=True)
        ours |= {(formula, adduct): rate for formula, rate in zip(decoys, own, strict=True)}
    assert_allclose(
        [ours[row["formula"], row["modifier"]] for row in rates],
        [r["fdr"] for r in rates],
        rtol=1e-15,
    )


def test_the_planted_ions_are_found_with_our_own_decoys_and_peaks(planted):
    image, answers = planted
    table = analysis.annotate(image, answers["formulas"]).set_index(["formula", "adduct"])
    theirs = {
        (row["formula"], row["modifier"]): row["msm"] for row in answers["version_3"]["scores"]
    }
    hits = table.loc[[(formula, f"[M{adduct}]+") for formula, adduct in answers["planted"]]]
    assert (hits["fdr"] <= 0.1).sum() == 70
    assert (
        np.median(np.abs(hits["msm"] - [theirs[tuple(ion)] for ion in answers["planted"]])) < 1e-3
    )


def test_the_bladders_scores_equal_metaspaces_and_its_isotopes_are_told(shared_data):
    rows = json.loads((shared_data / "study" / "bladder_expected.json").read_text())["scores"]
    with nm.open(shared_data / "study" / "bladder.h5") as image:
        found, expected = engine_scores(image, rows)
        isotopes = analysis.find_isotopes(image, analysis.find_peaks(image.spectrum()))
    assert_array_equal(found[:, 2].round(7), expected[:, 2].round(7))
    assert_allclose(found, expected, atol=1e-3)
    series = {round(peak.mz, 3): round(first.mz, 3) for peak, first in isotopes.items()}
    assert (series[742.534], 743.547 in series) == (741.531, False)


@pytest.mark.filterwarnings("ignore::napari_mspix.MassImageWarning")
def test_lipid_maps_is_read_whole(shared_data, tmp_path):
    path = tmp_path / "a.tsv"
    path.write_bytes(
        gzip.decompress((shared_data / "study" / "lipidmaps_2017.tsv.gz").read_bytes())
    )
    assert 7300 < len(as_database(path)) <= 7354


def test_isotope_peaks_need_the_spacing_the_place_and_a_possible_height(small_tiles):
    random = np.random.default_rng(0)
    here, there = random.random((2, 9, 9))
    mz = [700, 701.0034, 702.0067, 750, 751.0034, 800, 801.0034, 850, 851.012]
    planes = [here, 0.4 * here, 0.1 * here, here, 0.4 * there, here, 3 * here, here, 0.4 * here]
    image = nm.MassImage.from_array(np.dstack(planes), mz)
    found = analysis.find_isotopes(image, analysis.find_peaks(image.spectrum()))
    assert {round(peak.mz): round(first.mz) for peak, first in found.items()} == {
        701: 700,
        702: 700,
    }
