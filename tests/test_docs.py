"""The manual: its examples run, and its links, pictures and buttons exist."""

import ast
import doctest
import importlib
import os
import pkgutil
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from typer.testing import CliRunner

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.chemistry.lipids import lipid_database
from napari_mspix.cli import app
from napari_mspix.formats.sample.grids import flight_ns
from napari_mspix.formats.sample.study import sample_section
from napari_mspix.model.data.step import KINDS
from scripts.screenshots import PICTURES
from tests.analysis import spots
from tests.conftest import IS_WINE, ROOT
from tests.isomers import two_isomers, write_run
from tests.stacks import cells, write_stack
from tests.studies import Lab, assert_finds

DOCS, SOURCE = ROOT / "docs", ROOT / "src" / "napari_mspix"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
_FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```", re.DOTALL | re.MULTILINE)
_LIPIDS = """name,formula,adduct
LPC 16:0,C24H50NO7P,[M+H]+
PC 34:1,C42H82NO8P,[M+H]+
PC 40:6,C48H84NO8P,[M+H]+
SM 34:1;O2,C39H79N2O6P,[M+H]+
"""


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def prose_of(page):
    return _FENCE.sub("", page.read_text("utf-8"))


def examples_of(page):
    """Return a page's Python blocks and its commands, as lists of arguments, in their order."""
    text, found = page.read_text("utf-8"), []
    for block in _FENCE.finditer(text):
        code = re.sub(f"(?m)^{block[1]}", "", block[3])
        if block[2] == "python":  # the blank lines give a traceback the page's line numbers
            found.append("\n" * text.count("\n", 0, block.start(3)) + code)
        elif block[2] == "sh":
            lines = code.replace("\\\n", " ").splitlines()
            ours = (line for line in lines if re.match(r"napari-mspix (?!view\b)", line))
            found += [shlex.split(line, comments=True)[1:] for line in ours]
    return found


def links_of(page):
    """Return the file and the anchor of each link or picture that is not on the web."""
    prose = re.sub(r"`[^`\n]*`", "", prose_of(page))
    found = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose)
    return [((page.parent / file).resolve() if file else page, anchor) for file, anchor in found]


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", prose_of(page).lower(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).replace(" ", "-") for heading in headings}


@pytest.fixture(scope="session")
def example_files(tmp_path_factory, sample):
    """A folder of the small files that the pages' examples name."""
    folder = tmp_path_factory.mktemp("examples")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NAPARI_MSPIX_CACHE", str(tmp_path_factory.mktemp("cache")))
        tissue = nm.Roi.rectangle((226, 104), (249, 135))  # it has the rim and the middle
        for name in ("scan.mspix", "scan.imzML"):
            nm.write(sample, folder / name, roi=tissue)
        for number, name in enumerate(("wt_1", "wt_2", "wt_3", "ko_1", "ko_2", "ko_3"), start=1):
            with sample_section(number) as section:
                nm.write(
                    section, folder / f"{name}.imzML", roi=nm.Roi.rectangle((20, 14), (39, 41))
                )
        nm.write(maldi_tof_profiles(), folder / "profile.imzML")
        lab = Lab(n_ions=40, n_matrix=5)
        nm.write(lab.centroids(lab.slide(changed=range(4))[0]), folder / "slide.imzML")
        rows = (f"Tissue {n},{'wt' if n < 4 else 'ko'}\n" for n in range(1, 7))
        (folder / "samples.csv").write_text("section,group\n" + "".join(rows))
        write_stack(folder / "cells.im", cells(np.zeros((20, 2))))
        spots.write_files(folder)
        write_run(folder / "isomers.d", two_isomers())
        (folder / "lipids.csv").write_text(_LIPIDS)
        with nm.open(folder / "wt_1.imzML") as image:
            kept = analysis.KeptIon("PC 34:1", nm.Window.around(760.5851, ppm=3), "red")
            work = analysis.SavedWork(analysis.SavedSource.of(image), ions=(kept,))
            analysis.save_work(work, folder / "monday.mspix.json")
    return folder


def maldi_tof_profiles():
    mz, random = np.linspace(1000, 1100, 2000), np.random.default_rng(0)
    peaks = np.exp(-0.5 * ((mz - np.array([[1020], [1050], [1080]])) / 0.3) ** 2)
    baseline = 60 * np.exp((1000 - mz) / 80)
    cube = random.poisson(random.uniform(200, 900, (6, 8, 3)) @ peaks + baseline)
    return nm.MassImage.from_array(cube.astype(np.float32), mz, pixel_size_um=(50, 50))


@pytest.fixture
def folder(example_files, tmp_path, monkeypatch):
    """The working folder of one page. A step that the page defines is forgotten afterwards."""
    shutil.copytree(example_files, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    kinds = dict(KINDS)
    yield tmp_path
    KINDS.clear()
    KINDS.update(kinds)


def run_command(arguments):
    def expanded(word):
        return sorted(map(str, Path().glob(word))) if "*" in word else [word]

    words = [match for word in arguments for match in expanded(word)]
    result = CliRunner().invoke(app, words, catch_exceptions=False)
    assert result.exit_code == 0, f"napari-mspix {shlex.join(arguments)}\n{result.output}"


def check_readme(names, made, printed):
    with nm.open("sample.mspix") as image:
        sodium = image.ion_image(nm.Window(22.89, 23.09)).sum()
        assert tifffile.imread("sodium.ome.tif").sum() == sodium
    assert "centre.ibd" in made


def check_tutorial(names, made, printed):
    assert "m/z 369.35 marks" in printed
    middle, rim = names["spectra"].values()
    assert round(middle.mz[(middle.intensity - rim.intensity).argmax()]) == 369
    phosphocholine = abs(rim.mz - 184.07) < 0.1
    assert rim.intensity[phosphocholine].sum() > 3 * middle.intensity[phosphocholine].sum()
    with Image.open("figure.png") as figure:
        assert figure.width == pytest.approx(3 * 448, abs=3)
    assert "ROI 2" in Path("spectra.svg").read_text("utf-8")


def check_study_tutorial(names, made, printed):
    changed = names["tests"].query("q < 0.05")
    assert changed["name"].tolist() == ["LPC 16:0 [M+H]+", "PC 40:6 [M+H]+"]
    assert changed["log2_fold_change"].tolist() == pytest.approx([1.58, -1.58], abs=0.3)
    assert made == {"cortex.xlsx", "tests.csv", "lipids.pdf"}


def check_counts_tutorial(names, made, printed):
    assert names["calibration"](flight_ns(114.903)) == pytest.approx(114.9, abs=0.02)
    assert (names["binned"].pixel_size_um, made) == ((8, 8), {"grids.pdf"})


def check_repeat(names, made, printed):
    written = {path.name for path in Path("results").iterdir()}
    assert written == {"table.csv", "tests.csv", "figure.pdf", "methods.md", "work.mspix.json"}


def check_group_tests(names, made, printed):
    assert_finds(names["tests"], Lab(n_ions=40, n_matrix=5).mz[:4])


def check_amounts(names, made, printed):
    tumour = names["curve"].quantify(names["table"]).iloc[-1]
    assert tumour["ci_low"] < spots.TRUTH["tumour"] < tumour["ci_high"]
    assert made == {"drug.pdf"}


#: What some pages promise, beyond running.
CHECKS = {
    "README.md": check_readme,
    "docs/tutorial.md": check_tutorial,
    "docs/study-tutorial.md": check_study_tutorial,
    "docs/counts-tutorial.md": check_counts_tutorial,
    "docs/guides/amounts.md": check_amounts,
    "docs/guides/repeat.md": check_repeat,
    "docs/methods/group-tests.md": check_group_tests,
}


@pytest.mark.parametrize("page", list(filter(examples_of, PAGES)), ids=name_of)
def test_a_pages_examples_run(page, folder, sample, request, monkeypatch, capsys):
    examples, viewer, before = examples_of(page), None, set(folder.iterdir())
    # To save time: a tenth of the lipids, and a part of the sample where that is written out.
    few = {f: n for f, n in lipid_database().items() if f.startswith(("C40", "C42", "C44"))}
    monkeypatch.setattr("napari_mspix.analysis.annotation.databases.lipid_database", lambda: few)
    if page.name == "README.md":
        part = nm.write(sample, "part.mspix", roi=nm.Roi.rectangle((0, 0), (150, 220)))
        monkeypatch.setattr(nm, "sample_image", lambda: nm.open(part))
    if any("napari.Viewer" in example for example in examples):
        if IS_WINE and "NAPARI_MSPIX_WINDOW" not in os.environ:
            pytest.skip("it opens a window, and this run has none")
        request.getfixturevalue("npe2pm").register("napari-mspix")
        viewer = request.getfixturevalue("make_napari_viewer")(show=True)
        monkeypatch.setattr("napari.Viewer", lambda: viewer)
    names = {"__name__": __name__}  # a dataclass looks its module up
    try:
        for example in examples:
            if isinstance(example, str):
                exec(compile(example, str(page), "exec"), names)
            else:
                run_command(example)
        if check := CHECKS.get(name_of(page)):
            made = {path.name for path in set(folder.iterdir()) - before}
            check(names, made, capsys.readouterr().out)
    finally:
        if viewer is not None:
            viewer.layers.clear()
        names.clear()


def test_every_page_with_a_check_has_examples():
    assert all(examples_of(ROOT / page) for page in CHECKS)


def test_the_docstrings_examples_run():
    found = pkgutil.walk_packages(nm.__path__, "napari_mspix.")
    modules = [
        importlib.import_module(module.name)
        for module in found
        if "spatialdata.store" not in module.name
    ]  # it needs the extra
    finder, runner = doctest.DocTestFinder(), doctest.DocTestRunner(verbose=False)
    names = {name: getattr(nm, name) for name in nm.__all__}
    tests = (test for module in modules for test in finder.find(module, extraglobs=names))
    results = [runner.run(test) for test in tests if test.examples]  # each starts a debugger
    assert not sum(result.failed for result in results)
    assert sum(result.attempted for result in results) > 10


def test_every_link_between_pages_leads_somewhere():
    broken = [
        f"{name_of(page)}: {path.name}#{anchor}"
        for page in PAGES
        for path, anchor in links_of(page)
        if not path.exists() or (anchor and anchor not in anchors_of(path))
    ]
    assert not broken, "\n".join(broken)


def test_the_pages_use_exactly_the_pictures_that_the_script_draws():
    used = {path for page in PAGES for path, _ in links_of(page) if path.suffix == ".png"}
    drawn = {(DOCS / "images" / f"{name}.png").resolve() for name in PICTURES}
    assert used == drawn == {path.resolve() for path in (DOCS / "images").iterdir()}
    assert sum(path.stat().st_size for path in drawn) < 1.5e6


def test_every_bold_text_in_a_guide_is_one_that_the_window_has():
    # The session names a few things itself: the methods, and the answers to its objections.
    files = [path for part in ("plugin", "session") for path in (SOURCE / part).rglob("*.py")]
    nodes = (node for path in files for node in ast.walk(ast.parse(path.read_text("utf-8"))))
    texts = {str(node.value).rstrip(" (") for node in nodes if isinstance(node, ast.Constant)}
    pages = [ROOT / "README.md", *DOCS.glob("*tutorial.md"), *(DOCS / "guides").glob("*.md")]
    unknown = [
        f"{name_of(page)}: {text}"
        for page in pages
        for bold in re.findall(r"\*\*(.+?)\*\*", re.sub(r"`.*?`", "", prose_of(page)), re.DOTALL)
        if (text := " ".join(bold.split())) not in texts
    ]
    assert not unknown, "\n".join(unknown)
