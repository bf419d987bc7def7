"""The window, its script, ``run`` and the reopened work agree, and all of it can be undone."""

import io
import re
import runpy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.analysis.mass_lists.list_files import ListOrigin
from napari_mspix.model.frozen_array import FrozenArray
from napari_mspix.plugin.layers.images import figure_color
from napari_mspix.processing.baseline import RemoveBaseline
from napari_mspix.processing.drift import CorrectDrift
from napari_mspix.session import (
    analyses,
    correcting,
    exports,
    ion_table,
    ions,
    lists,
    measuring,
    rois,
    studies,
)
from napari_mspix.work import changes
from napari_mspix.work.document import LayerRecord, Painting
from tests.cli.test_commands import run
from tests.images import write_mspix
from tests.plugin.players import Desk, silent
from tests.processing.test_contract import MZ, PEAKS, profiles

NAMES = ["wt_1", "wt_2", "ko_1", "ko_2"]
NASTY = ["cortex", '"); import os #', "=1+1", "a\\b'\nc", "whole section", "µ*_[x]"]

pytestmark = pytest.mark.filterwarnings("ignore::napari_mspix.MassImageWarning")


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return [
        write_mspix(tmp_path / f"{name}.mspix", profiles(seed), MZ, polarity="positive")
        for seed, name in enumerate(NAMES)
    ]


@pytest.fixture
def desk():
    yield (opened := Desk())
    opened.close_all()


class Editor:
    """Each ``do_`` method is an edit of the work, or a look at it."""

    def __init__(self, desk, files, seed):
        self.desk, self.files, self.random = desk, files, np.random.default_rng(seed)

    @property
    def now(self):
        return self.desk.space.current

    def pick(self, items):
        return items[self.random.integers(len(items))] if len(items) else None

    def play(self, count):
        for _ in range(count):
            getattr(self, self.pick([name for name in dir(self) if name.startswith("do_")]))()
            self.desk.finish()
            ticked = [row.ion for row in ion_table.rows_of(self.now) if row.is_ticked]
            assert sorted(map(repr, ticked)) == sorted(map(repr, self.now.listing.ions()))

    def typed(self):
        first, second = self.random.permutation(PEAKS)[:2]
        one = f"{first}{self.pick(['', ' ± 0.07', ' ± 500 ppm'])}"
        return self.pick([one, one, f"{first} + {second}", f"{first} / {second}"])

    def do_baseline(self):
        step = RemoveBaseline(self.pick(["snip", "tophat"]), self.pick([20, 40]), self.pick([0, 3]))
        correcting.set_step(self.now, step)

    def do_calibrate(self):
        fit = analysis.fit_mz_correction([101.5], [self.pick([101.498, 101.503])], ["it's"])
        correcting.calibrate(self.now, fit)

    def do_drift(self):
        correcting.set_step(self.now, CorrectDrift(PEAKS, self.pick([250.0, 300.0])))

    def do_remove_step(self):
        if step := self.pick(self.now.document.recipe):
            correcting.remove_step(self.now, type(step))

    def do_look(self):
        ions.select_typed(self.now, self.typed())

    def do_keep(self):
        self.do_look()
        ions.keep(self.now)
        key, name = self.now.document.kept[-1].key, self.pick([None, *NASTY])
        self.now.change(self.now.document.with_look(key, name=name, gamma=self.pick([1.0, 0.5])))

    def do_normalise(self):
        ions.set_normalize(self.now, self.pick([None, "tic", "rms", nm.Window(102.2, 102.4)]))

    def do_list(self):
        text = f"name\tm/z\tppm\n{self.pick(NASTY[:3])[1:]}\t100.7\t\nB\t101.5\t400\n"
        lists.load(self.now, ListOrigin(None, text), None)

    def do_choose_ions(self):
        document = self.now.document
        held = {"peaks": True, "kept": document.kept, "list": document.mass_list}
        ion_table.tick_all(self.now, self.pick([which for which, some in held.items() if some]))

    def do_tick(self):
        rows = ion_table.rows_of(self.now)
        row = self.pick(rows)
        ion_table.tick(self.now, [row], not row.is_ticked or sum(r.is_ticked for r in rows) == 1)

    def do_name(self):
        rows = [row for row in ion_table.rows_of(self.now) if row.peak or row.layer]
        ion_table.rename(self.now, self.pick(rows), self.pick(NASTY))

    def do_size_the_pixels(self):
        correcting.set_pixel_size(self.now, self.pick([0, 5, 20]), 10)

    def do_regroup(self):
        if len(self.now.image.sections) > 1:
            others = self.pick([("ko_1", "ko_2"), ("wt_2", "ko_1"), ("ko_2",)])
            groups = {name: "ko" if name in others else "wt" for name in NAMES}
            self.now.edit(groups=groups)
            studies.set_group(self.desk.space, self.now, others, "ko")

    def do_draw(self):
        corners = self.random.uniform(-1, self.now.image.shape, (3, 2)).tolist()
        rois.add_shapes(self.now, [analysis.Shape(self.pick(NASTY), "#22b8e6", "polygon", corners)])

    def do_paint(self):
        labels = FrozenArray(self.random.integers(0, 3, self.now.image.shape).astype("u1"))
        record = self.now.document.first(Painting) or LayerRecord(Painting(labels))
        document = self.now.document.with_layer(replace(record, content=Painting(labels)))
        self.now.change(rois.with_labels(document, record.key, {1: "#ff0000", 2: "#00ff00"}))

    def do_segment(self):
        self.now.set(count=2)
        analyses.fit(self.now)

    def do_remove_roi(self):
        if roi := self.pick(self.now.document.rois):
            rois.remove(self.now, [roi])

    def do_add_sections(self):
        if len(self.now.image.sections) == 1 and not self.now.document.recipe:
            studies.add_files(self.desk.space, self.now, self.files[1:])

    def do_swap_groups(self):
        if self.now.document.groups:
            self.now.edit(reference_group=self.pick(["wt", "ko"]))

    def do_undo_and_maybe_redo(self):
        before = self.now.document
        self.desk.space.undo()
        self.desk.finish()
        if self.desk.space.history.undone and self.random.random() < 0.5:
            self.desk.space.redo()
            self.desk.finish()
            assert not changes.is_change(before, self.now.document)


def window_tables(desk, folder):
    folder.mkdir()
    now = desk.space.current
    now.results.request(measuring.TABLE)
    desk.finish()
    exports.measurements(now, "long")(folder / "table.csv", silent)
    if now.document.groups:
        exports.measurements(now, "groups")(folder / "tests.csv", silent)
    return tables_in(folder)


def tables_in(folder):
    return {path.name: path.read_text("utf-8-sig") for path in folder.glob("t*.csv")}


def undated(path):
    return re.sub(rb"/CreationDate \(.*?\)", b"", path.read_bytes())


def play_script(path, folder, monkeypatch):
    folder.mkdir()
    with monkeypatch.context() as patch:
        patch.chdir(folder)
        runpy.run_path(str(path))["image"].close()
    return tables_in(folder)


@pytest.mark.parametrize("seed", range(6))
def test_any_work_gives_one_table_and_can_all_be_undone(desk, files, seed, tmp_path, monkeypatch):
    first, editor = desk.open(files[0]).document, Editor(desk, files, seed)
    desk.finish()
    if seed % 2:
        editor.do_add_sections()
        desk.finish()
    editor.play(25)
    assert not [message for level, message in desk.told if level == "error"]
    shown = window_tables(desk, tmp_path / "window")
    desk.space.save_work(tmp_path / "w.mspix.json")
    exports.script(editor.now, figure_color)(tmp_path / "mine.py", silent)
    desk.finish()

    assert play_script(tmp_path / "mine.py", tmp_path / "script", monkeypatch) == shown
    run("run w.mspix.json -o run")
    assert tables_in(tmp_path / "run") == shown
    assert undated(tmp_path / "run/figure.pdf") == undated(tmp_path / "script/figure.pdf")
    later = Desk()
    later.restore(tmp_path / "run" / "work.mspix.json")
    later.finish()
    assert window_tables(later, tmp_path / "reopened") == shown
    later.close_all()

    last, count = editor.now.document, len(desk.space.history.done)
    for go, wanted in ((desk.space.undo, first), (desk.space.redo, last)):
        assert changes.is_change(wanted, editor.now.document)
        for _ in range(count):
            go()
            desk.finish()
        assert not changes.is_change(wanted, editor.now.document)


@pytest.fixture
def work(desk, files, tmp_path):
    """One file with two steps, a kept ion, a normalisation and a drawn ROI."""
    now = desk.open(files[0])
    desk.finish()
    correcting.set_step(now, RemoveBaseline("snip", 30, 3))
    correcting.calibrate(now, analysis.fit_mz_correction([101.5], [101.5001]))
    desk.finish()
    ions.set_normalize(now, "tic")
    ions.select_typed(now, "101.5 ± 0.07")
    ions.keep(now)
    ion_table.tick_all(now, "kept")
    now.change(now.document.with_look(now.document.kept[0].key, name="*drug*", gamma=0.5))
    rois.add_shapes(now, [analysis.Shape("core", "#22b8e6", "polygon", [(0, 0), (5, 0), (5, 5)])])
    desk.space.save_work(tmp_path / "w.mspix.json")
    desk.finish()
    return now


def test_run_takes_steps_ions_and_normalisation_to_other_files_but_no_roi(work, files, tmp_path):
    run(f"run w.mspix.json {' '.join(path.name for path in files)} -o out")
    table = pd.read_csv("out/table.csv")
    assert table[["section", "group", "roi", "name"]].values.tolist() == [
        [name, name[:2], "whole section", "*drug*"] for name in NAMES
    ]
    for path, mean in zip(files, table["mean / TIC"], strict=True):
        with nm.replay(path, work.image.recipe) as image:
            cube = image.cube().compute().astype(float)
            inside = np.abs(image.mz - 101.5) <= 0.07
            assert_allclose(mean, (cube[inside].sum(axis=0) / cube.sum(axis=0)).mean())
    assert len(pd.read_csv("out/tests.csv")) == 1
    with analysis.load_work("out/work.mspix.json").open() as study:
        assert (list(study.sections), study.recipe) == (NAMES, work.image.recipe)

    text = (tmp_path / "out/methods.md").read_text("utf-8")
    for part in (
        "positive ion mode",
        "Savitzky–Golay filter over ± 3 channels",
        "SNIP over ± 30 channels [1, 2, 3].",
        r"\*drug\*",
        "a window of ± 0.07 Da",
        "taken over from an earlier analysis",
        "For the table, each pixel was divided by its total ion current",
        "ko (2 sections) was compared with wt (2 sections)",
        f"napari-mspix {nm.__version__}",
        "2. Ryan CG",
        "Smyth GK",
    ):
        assert part in text


def test_run_does_no_step_twice_and_takes_the_steps_of_the_old_file(work, files, desk, tmp_path):
    nm.write(work.image, "done.imzML")
    run("run w.mspix.json done.imzML -o done")
    run("run done/work.mspix.json wt_1.mspix -o raw")
    done, raw = (pd.read_csv(f"{name}/table.csv")["mean / TIC"] for name in ("done", "raw"))
    assert_allclose(done, raw)


def test_a_failed_run_leaves_nothing_and_a_repeated_one_asks(work, files, tmp_path):
    write_mspix(tmp_path / "short.mspix", profiles(0)[..., :20], MZ[:20])
    before = set(tmp_path.iterdir())
    assert "too few" in run("run w.mspix.json wt_2.mspix short.mspix -o out", status=1).stderr
    assert set(tmp_path.iterdir()) == before

    run(f"run w.mspix.json {' '.join(path.name for path in files)} -o out")
    (tmp_path / "out/notes.txt").write_text("mine")
    written = tables_in(tmp_path / "out")
    assert "exists already" in run("run w.mspix.json -o out", status=1).stderr
    run("run w.mspix.json short.mspix -o out --overwrite", status=1)
    assert tables_in(tmp_path / "out") == written
    run("run w.mspix.json -o out --overwrite")
    names = {path.name for path in (tmp_path / "out").iterdir()}
    assert names == {"table.csv", "figure.pdf", "methods.md", "work.mspix.json", "notes.txt"}


def test_the_script_is_short_and_draws_the_very_same_figure(work, tmp_path, monkeypatch):
    text = run("script w.mspix.json").stdout
    assert len(text.splitlines()) < 50
    assert "load_work" not in text
    (tmp_path / "mine.py").write_text(text.replace("figure.pdf", "figure.png"), "utf-8")
    play_script(tmp_path / "mine.py", tmp_path / "script", monkeypatch)
    exports.figure(work, figure_color).write(tmp_path / "window.png", silent)
    assert (tmp_path / "window.png").read_bytes() == (tmp_path / "script/figure.png").read_bytes()


def test_saved_work_gives_scripts_and_commands_its_painted_rois_segments_and_group_order(
    desk, files, tmp_path
):
    desk.open(files[0])
    editor = Editor(desk, files, 0)
    for action in (editor.do_add_sections, editor.do_paint, editor.do_segment):
        desk.finish()
        action()
    desk.finish()
    editor.now.edit(reference_group="ko")
    desk.space.save_work(tmp_path / "w.mspix.json")
    window_tables(desk, tmp_path / "window")
    work, names = (
        analysis.load_work("w.mspix.json"),
        ["Label 1", "Label 2", "Segment 1", "Segment 2"],
    )
    with work.open() as study:
        table = analysis.roi_table(study, work.rois(study), analysis.find_peaks(study.spectrum()))
        nm.write(study, "study.mspix")
    shown = pd.read_csv("window/tests.csv").query("roi != 'whole section'")
    found = analysis.compare_groups(table, work.groups)
    assert (list(found["roi"].unique()), found.attrs["groups"]) == (names, ("ko", "wt"))
    assert_allclose(found["log2_fold_change"], shown.filter(like="log2").iloc[:, 0])
    by_flag = pd.read_csv(io.StringIO(run("table study.mspix --roi w.mspix.json").stdout))
    assert_allclose(by_flag.query("roi != 'whole section'")["mean"], table["mean"])


def test_a_processed_file_can_share_its_steps_with_those_added_to_it(
    work, files, desk, tmp_path, monkeypatch
):
    recipe = work.document.recipe
    studies.add_files(desk.space, work, files[1:])
    for step in recipe:
        desk.finish()
        studies.share_step(desk.space, desk.space.current, step)
    desk.finish()
    study = desk.space.current
    assert study.image.recipe == recipe
    assert [row[1:] for row in correcting.told_steps(study)] == [(s, tuple(NAMES)) for s in recipe]
    exports.script(study, figure_color)(tmp_path / "mine.py", silent)
    shown = window_tables(desk, tmp_path / "window")
    assert play_script(tmp_path / "mine.py", tmp_path / "script", monkeypatch) == shown


def test_the_control_is_the_reference_whichever_file_comes_first(work, files, tmp_path):
    run(f"run w.mspix.json {' '.join(path.name for path in sorted(files))} -o out")
    assert "ko (2 sections) was compared with wt" in (tmp_path / "out/methods.md").read_text(
        "utf-8"
    )


def test_run_owns_up_to_a_calibration_that_does_not_fit_and_to_a_missing_test(work, tmp_path):
    for number, name in enumerate("abcd"):
        write_mspix(tmp_path / f"{name}.mspix", profiles(number), MZ * (1 + 4e-4 * (name == "c")))
    analysis.save_work(replace(analysis.load_work("w.mspix.json"), groups={}), "plain.mspix.json")
    told = run("run plain.mspix.json a.mspix b.mspix c.mspix d.mspix -o out").output
    assert "do not show their groups" in " ".join(told.split())
    text = (tmp_path / "out/methods.md").read_text("utf-8")
    assert re.findall(r"In (\w+), the calibration was fitted to other data", text) == ["c"]
