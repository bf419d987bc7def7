import io
from dataclasses import replace
from pathlib import Path

import h5py
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.formats.sample.study import sample_section
from tests.analysis.test_annotation import LIPIDS
from tests.cli.test_commands import run
from tests.exports.test_reports import texts_in
from tests.formats.instruments.files import write_mcd
from tests.formats.instruments.test_elemental import CHANNELS, acquisition
from tests.images import random_cube, write_mspix
from tests.studies import Lab, assert_finds

NAMES = ["wt_1", "wt_2", "ko_1", "ko_2"]
FILES = " ".join(f"{name}.mspix" for name in NAMES)
CUBES = [random_cube(seed, (6, 9, 4), density=1)[0] for seed in range(4)]


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, cube in zip(NAMES, CUBES, strict=True):
        write_mspix(tmp_path / f"{name}.mspix", cube, [12, 23, 39, 73])


@pytest.fixture
def work():
    with nm.combine(FILES.split()) as study:
        source, region = analysis.SavedSource.of(study), study.sections["ko_2"]
    corners = [(region.top + r, region.left + c) for r, c in [(0, 0), (0, 2), (2, 2), (2, 0)]]
    saved = analysis.SavedWork(
        source,
        normalize="tic",
        ions=[analysis.KeptIon("sodium", nm.Window(22, 24), "bop orange", "tic")],
        shapes=[analysis.Shape("corner", "#ff0000", "rectangle", corners)],
        groups={"wt_1": "a", "ko_1": "a", "wt_2": "b", "ko_2": "b"},
    )
    analysis.save_work(saved, "a.mspix.json")
    assert replace(analysis.load_work("a.mspix.json"), ions=()) == replace(saved, ions=())


def test_a_table_of_several_files_is_tested_by_the_groups_in_their_names():
    table = pd.read_csv(
        io.StringIO(run(f"table {FILES} --mz 23 --mz 23/39 --da 0.5 --tests t.csv").stdout)
    )
    assert table["group"].tolist() == ["wt"] * 4 + ["ko"] * 4
    assert_allclose(
        table["mean"],
        [x for c in CUBES for x in (c[..., 1].mean(), c[..., 1].sum() / c[..., 2].sum())],
    )
    assert table["window"][0] == "23 ± 0.5"
    tests = pd.read_csv("t.csv")
    assert list(tests)[3] == "log2_fold_change (ko over wt)"
    assert tests["p"].notna().all()


def test_a_slide_is_split_checked_and_tested_by_its_sheet():
    lab = Lab(1, n_ions=40, n_matrix=5)
    nm.write(lab.image(lab.slide(changed=range(4))[0]), "slide.mspix")
    rows = (f"Tissue {n};{'chow' if n < 4 else 'fat'};m{n}\n" for n in range(6, 0, -1))
    Path("sheet.csv").write_text("Core;Condition;Animal\n" + "".join(rows))
    flags = "--split --sheet sheet.csv --align 5 --scale median --tests t.csv --check c.csv"
    assert not run(f"table slide.mspix {flags} -o a.csv").stderr
    tests = pd.read_csv("t.csv")
    assert list(tests)[3] == "log2_fold_change (chow over fat; scaled by the median)"
    assert_finds(tests, lab.mz[:4])
    assert pd.read_csv("c.csv")["tissue_share"].tolist() == [1] * 6
    assert list(pd.read_csv("a.csv"))[:4] == ["section", "group", "subject", "roi"]
    whole = pd.read_csv(io.StringIO(run("table slide.mspix --tissue").stdout))
    assert whole["n_pixels"][0] == pd.read_csv("c.csv")["n_pixels"].sum()


def test_each_acquisition_is_a_section_and_a_files_warning_is_in_the_table():
    cube, records = acquisition()
    write_mcd(Path("a.mcd"), [((9, 9), []), ((4, 5), records), ((4, 5), records)], CHANNELS)
    table = pd.read_csv(io.StringIO(run("table a.mcd").stdout))
    assert table["section"].unique().tolist() == ["ROI 2", "ROI 3"]
    assert_allclose(table["sum"].sum(), 2 * cube.sum(), rtol=1e-6)
    assert table["warnings"][0].startswith("a.mcd: 1 of its acquisitions are empty")
    assert pd.read_csv(io.StringIO(run("table a.mcd --image 1").stdout))["section"].nunique() == 1


def test_groups_can_be_named_and_too_few_are_explained():
    result = run(
        f"table {FILES} --mz 23 --da 1 --group ko_1=b --group wt_1=a --tests t.csv -o a.xlsx --wide"
    )
    assert "fewer than two sections" in result.stderr
    assert pd.read_excel("a.xlsx").shape == (4, 6)
    assert "the sections are wt_1" in run(f"table {FILES} --mz 23 --da 1 --group x=a", 1).stderr


def test_saved_work_gives_its_ions_rois_groups_and_normalisation(work):
    table = pd.read_csv(io.StringIO(run("table a.mspix.json").stdout))
    assert table.iloc[-1, :4].tolist() == ["ko_2", "b", "corner", "sodium"]
    corner = CUBES[3][:3, :3]
    assert table["mean / TIC"].iloc[-1] == pytest.approx(
        (corner[..., 1] / corner.sum(axis=2)).mean()
    )
    run("figure a.mspix.json -o a.svg")
    assert {"sodium", "corner", "intensity / TIC", *NAMES} <= set(texts_in("a.svg"))
    run("convert a.mspix.json a.h5ad")
    with h5py.File("a.h5ad") as file:
        assert (file["var/_index"][:].tolist(), file["obsm/rois"][:].sum()) == ([b"sodium"], 9)


def test_saved_work_says_which_file_is_missing(work, tmp_path):
    (tmp_path / "ko_1.mspix").rename("elsewhere.mspix")
    assert (
        "ko_1.mspix: the file of the section 'ko_1' is missing"
        in run("table a.mspix.json", 1).stderr
    )


def test_a_figure_and_a_conversion_take_several_files():
    run(f"figure {FILES} --mz Na+ --mz 39 --da 0.5 --overlay --background black -o a.svg")
    assert {"m/z 39.00", *NAMES} <= set(texts_in("a.svg"))
    run(f"convert {FILES} -o all.mspix")
    assert "wt_1, wt_2, ko_1, ko_2" in run("info all.mspix").stdout


def test_annotate_writes_the_hits_that_pass_or_says_why_there_are_none(tmp_path):
    nm.write(sample_section(1), "brain.mspix", roi=nm.Roi.rectangle((20, 20), (40, 40)))
    (tmp_path / "lipids.txt").write_text("PC 34:1\nLPC 16:0\nCAR 22:5\nPI 38:4")
    line = "annotate brain.mspix --list lipids.txt --adduct +H --adduct [M+Na]+"
    assert "not a molecule" in run(f"{line} -o hits.csv").stderr
    hits = pd.read_csv("hits.csv").set_index(["names", "adduct"])
    assert hits.loc[("PC 34:1", "[M+H]+"), "mz"] == pytest.approx(760.5851, abs=1e-4)
    assert hits.loc[("LPC 16:0", "[M+H]+"), "rivals"].startswith("CAR 22:5 [M+Na]+")
    assert "exists already" in run(f"{line} -o hits.csv", 1).stderr
    empty = run("annotate wt_1.mspix --list lipids.txt")
    assert (len(empty.stdout.splitlines()), "There are no hits" in empty.stderr) == (1, True)


def test_a_listed_lipid_follows_the_images_polarity_and_drift_can_be_corrected(tmp_path):
    image = nm.MassImage.from_array(
        [[[1, 2]]], [885.55, 887.564], metadata={"polarity": "negative"}
    )
    nm.write(image, "negative.mspix")
    (tmp_path / "a.txt").write_text("PI 38:4")
    assert "PI 38:4 [M-H]-" in run("table negative.mspix --list a.txt --ppm 5").stdout
    section = sample_section(1)
    nm.write(
        section.with_mz(section.mz * 1.000007), "b.mspix", roi=nm.Roi.rectangle((20, 20), (40, 40))
    )
    (tmp_path / "a.txt").write_text("\n".join(LIPIDS))
    assert "give --correct-drift" in run("annotate b.mspix --list a.txt").stderr
    assert "PC 34:1" in run("annotate b.mspix --list a.txt --correct-drift").stdout
