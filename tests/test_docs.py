import doctest
import importlib
import pkgutil
import re

import pytest
import tifffile
from PIL import Image

import napari_mspix as nm
from napari_mspix.chemistry.lipids import lipid_database
from napari_mspix.formats.sample.study import sample_section
from tests.conftest import ROOT


def code_of(page):
    return "\n".join(
        re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    )


def test_the_readmes_example_runs(tmp_path, monkeypatch, sample):
    monkeypatch.chdir(tmp_path)
    corner = nm.write(sample, tmp_path / "corner.mspix", roi=nm.Roi.rectangle((0, 0), (150, 220)))
    with nm.open(corner) as smaller:
        monkeypatch.setattr(nm, "sample_image", lambda: smaller)
        exec(code_of("README.md"), {})
        assert (
            tifffile.imread("sodium.ome.tif").sum()
            == smaller.ion_image(nm.Window(22.89, 23.09)).sum()
        )
    assert (tmp_path / "centre.ibd").exists()


def test_the_tutorials_code_runs(tmp_path, monkeypatch, make_napari_viewer, npe2pm, capsys):
    npe2pm.register("napari-mspix")
    viewer, names = make_napari_viewer(show=True), {}
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("napari.Viewer", lambda: viewer)
    exec(code_of("docs/tutorial.md"), names)
    assert "m/z 369.35 marks" in capsys.readouterr().out
    middle, rim = names["spectra"].values()
    assert round(middle.mz[(middle.intensity - rim.intensity).argmax()]) == 369
    phosphocholine = abs(rim.mz - 184.07) < 0.1
    assert rim.intensity[phosphocholine].sum() > 3 * middle.intensity[phosphocholine].sum()
    with Image.open("figure.png") as figure:
        assert figure.width == pytest.approx(3 * 448, abs=3)
    assert "ROI 2" in (tmp_path / "spectra.svg").read_text("utf-8")
    viewer.layers.clear()


def test_the_second_tutorials_code_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(code_of("docs/study-tutorial.md"), names := {})
    assert names["tests"].query("q < 0.05")["name"].tolist() == [
        "LPC 16:0 [M+H]+",
        "PC 40:6 [M+H]+",
    ]
    assert names["tests"]["log2_fold_change"][0] == pytest.approx(1.58, abs=0.3)
    assert {path.name for path in tmp_path.iterdir()} == {"cortex.xlsx", "tests.csv", "lipids.pdf"}


def test_the_annotation_pages_code_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    few = {f: n for f, n in lipid_database().items() if f.startswith(("C40", "C42", "C44"))}
    monkeypatch.setattr("napari_mspix.analysis.annotation.databases.lipid_database", lambda: few)
    monkeypatch.setattr(nm, "sample_study", lambda: sample_section(1))
    exec(code_of("docs/annotation.md"), {})
    assert "SHexCer 36:0;O3 [M+H]+" in capsys.readouterr().out
    assert {path.name for path in tmp_path.iterdir()} == {"hits.csv", "lipids.pdf"}


def test_the_docstrings_examples_run():
    found = pkgutil.walk_packages(nm.__path__, "napari_mspix.")
    modules = [importlib.import_module(module.name) for module in found]
    results = [doctest.testmod(module, extraglobs=vars(nm)) for module in modules]
    assert not sum(result.failed for result in results)
    assert sum(result.attempted for result in results) > 10


def test_every_link_between_pages_leads_somewhere():
    pages = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    for page in pages:
        for target, anchor in re.findall(
            r"\]\((?!http)([^)#]+)#?([^)]*)\)", page.read_text("utf-8")
        ):
            path = page.parent / target
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text("utf-8").lower(), re.MULTILINE)
                assert anchor.replace("-", " ") in headings, f"{page.name}: {target}#{anchor}"
