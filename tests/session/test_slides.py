"""From a slide to its tests, without a window."""

import runpy
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.session import exports, ion_table, measuring, replays, rois, studies, tissue
from napari_mspix.session.group_tests import pair_of, verdict
from napari_mspix.work import storage
from napari_mspix.work.document import Finding
from napari_mspix.work.tissue import renamed
from tests.plugin.players import Desk, silent
from tests.studies import Lab, assert_finds

NAMES = [f"{group}_m{n}" for group in ("ctrl", "ko") for n in (1, 2, 3)]


class Slide:
    def __init__(self, folder):
        self.folder, self.lab, self.desk = folder, Lab(1, n_ions=40, n_matrix=5), Desk()
        self.cube, self.mask = self.lab.slide(changed=range(4))
        self.space = self.desk.space
        self.desk.open(nm.write(self.lab.image(self.cube), folder / "slide.mspix"))
        self.do(tissue.find)

    @property
    def now(self):
        return self.space.current

    def do(self, action, *arguments, **options):
        self.desk.finish()
        is_of_space = action.__code__.co_varnames[0] == "space"
        action(*[self.space] * is_of_space, self.now, *arguments, **options)
        self.desk.finish()

    def result(self, key):
        self.now.results.want(key)
        self.desk.finish()
        return self.now.results.get(key)

    def means(self, roi=None):
        """Return the table's means as (sections, ions), with the ions in the cube's order."""
        table = self.result(measuring.TABLE).figures.table(only=[roi or self.now.test.roi])
        return (
            table["mean"]
            .to_numpy()
            .reshape(len(self.now.image.sections), -1)[:, self.lab.mz.argsort().argsort()]
        )

    def piece_means(self, inside=True):
        boxes = [(slice(r, r + 20), slice(c, c + 24)) for r in (0, 20) for c in (0, 24, 48)]
        return [
            self.cube[box][(self.mask & inside)[box]].mean(axis=0, dtype=float) for box in boxes
        ]

    def line(self, *points):
        self.do(rois.add_shapes, [analysis.Shape("", "#ff0000", "line", points)])
        return self.now.document.lines[-1]


@pytest.fixture
def slide(tmp_path):
    yield (made := Slide(tmp_path))
    made.desk.close_all()
    assert not made.desk.told


def test_tables_take_the_tissue_once_it_is_found(slide):
    assert slide.now.test.roi == "tissue"
    assert_allclose(slide.means(), [slide.cube[slide.mask].mean(axis=0, dtype=float)])
    slide.do(tissue.forget)
    assert_allclose(slide.means(), [slide.cube.mean(axis=(0, 1), dtype=float)])


def test_pieces_are_joined_cut_dropped_and_renamed_and_each_is_undone(slide):
    first, sizes = slide.now.document, [piece.n_pixels for piece in tissue.pieces(slide.now)]

    def pieces():
        return [(piece.name, piece.n_pixels) for piece in tissue.pieces(slide.now)]

    slide.do(tissue.edit, partial(renamed, label=6, name="last"))
    slide.do(tissue.join, [1, 2])
    slide.do(tissue.drop, [3])
    assert pieces() == [
        ("Tissue 1", sum(sizes[:2])),
        ("Tissue 2", sizes[3]),
        ("Tissue 3", sizes[4]),
        ("last", sizes[5]),
    ]
    slide.do(tissue.cut, slide.line((21, 11.5), (39, 11.5)))
    slide.do(tissue.cut, slide.line((0, 24), (19, 24)))  # between the two that were joined
    left = slide.mask[20:, :12].sum()
    assert [size for _, size in pieces()] == [*sizes[:2], left, sizes[3] - left, *sizes[4:]]
    assert (pieces()[-1][0], slide.now.document.lines) == ("last", [])
    with pytest.raises(nm.MassImageError, match="cuts no piece"):
        slide.do(tissue.cut, slide.line((30, 60), (30, 71)))
    while slide.now.document.tissue != first.tissue:
        slide.space.undo()
    assert [size for _, size in pieces()] == sizes


def test_sections_of_the_pieces_give_the_true_findings_and_keep_the_rois(slide):
    band = analysis.Shape("band", "#ff0000", "rectangle", [(8, 0), (8, 71), (31, 71), (31, 0)])
    slide.do(rois.add_shapes, [band])
    slide.do(tissue.make_sections)
    assert_allclose(slide.means(), slide.piece_means())
    slide.do(studies.paste, "\n".join(NAMES[::-1]), 0, 0)
    slide.do(studies.paste, "\n".join(NAMES), 0, 0)
    slide.do(studies.paste, "section,group\n" + "\n".join(f"{n},{n[:-3]}" for n in NAMES), 3, 2)
    assert_allclose(slide.means("band"), slide.piece_means(band.roi.mask(nm.Region(0, 40, 0, 72))))
    tests = slide.now.test.run(slide.result(measuring.TABLE))
    assert_finds(tests, slide.lab.mz[:4])
    assert verdict(pair_of(tests, 0)) == (
        f"ko over ctrl: {(tests['q'] < 0.05).sum()} of 45 with q < 0.05, from 3 and 3 subjects."
    )
    assert (tests.attrs["scale"], tests.attrs["notes"]) == ("median", [])
    while slide.now.image.source.info.is_study:
        slide.space.undo()
        slide.desk.finish()
    assert slide.now.document.tissue is not None


def test_rois_become_sections_and_the_tissue_of_a_study_moves_with_its_sections(slide):
    corners = np.array([(0, 0), (0, 23), (19, 23), (19, 0)])
    places = [(row, column) for row in (0, 20) for column in (0, 24, 48)]
    shapes = [
        analysis.Shape(n, "#ff0000", "rectangle", corners + at)
        for n, at in zip(NAMES, places, strict=True)
    ]
    slide.do(rois.add_shapes, shapes)
    slide.do(tissue.make_sections, slide.now.document.areas)
    assert (slide.now.document.rois, slide.now.document.subjects["ko_m1"]) == ((), "ko m1")
    slide.do(tissue.find)
    slide.do(studies.move, 0, 2)
    slide.do(studies.remove, [3])
    assert_allclose(slide.means(), np.array(slide.piece_means())[[1, 2, 0, 4, 5]])
    assert [piece.name for piece in tissue.pieces(slide.now)] == list(slide.now.image.sections)


@pytest.mark.parametrize("is_cut", [False, True])
def test_peaks_off_the_tissue_are_marked_and_left_out(slide, is_cut):
    rows = [analysis.Target(mz, f"ion {n}", ppm=3) for n, mz in enumerate(slide.lab.mz)]
    slide.now.edit(mass_list=tuple(rows))
    slide.do(tissue.make_sections if is_cut else tissue.find)
    are_off, listing = slide.result(measuring.BACKGROUND), slide.now.listing
    sides = [ion_table.side_of(listing, row.peak, are_off) for row in ion_table.rows_of(slide.now)]
    assert sides == ["on"] * 40 + ["off"] * 5
    exports.peak_table(slide.now)(slide.folder / "peaks.csv", silent)
    assert (pd.read_csv(slide.folder / "peaks.csv")["tissue"] == "off").sum() == 5
    slide.do(tissue.leave_out_background, True)
    assert [ion.name for ion in slide.now.listing.ions()] == [row.name for row in rows[:40]]
    assert slide.now.image.tic().sum() == pytest.approx(slide.cube[..., :40].sum(dtype=float))
    slide.do(tissue.make_sections if not is_cut else studies.move, *[0, 1] * is_cut)
    assert len(slide.now.peaks) == 40
    slide.do(tissue.leave_out_background, False)
    assert len(slide.now.listing.ions()) == 45


def test_the_script_and_run_give_the_windows_tests_and_another_slide_is_cut_anew(
    slide, monkeypatch
):
    folder = slide.folder
    slide.do(tissue.make_sections)
    sheet = "section,group,subject,batch\n" + "\n".join(
        f"Tissue {n + 1},{name[:-3]},{'abcdee'[n]},{'xyxyxx'[n]}" for n, name in enumerate(NAMES)
    )
    (folder / "sheet.csv").write_text(sheet)
    slide.do(studies.open_sheet, folder / "sheet.csv")
    slide.now.set(figure_volcano=True, dpi=30)
    exports.measurements(slide.now, "groups")(folder / "window.csv", silent)
    exports.script(slide.now, str)(folder / "script.py", silent)
    monkeypatch.chdir(folder)
    runpy.run_path("script.py")
    (document,) = storage.read_work(
        storage.write_work(slide.space.work(), folder / "w.mspix.json", False)
    ).documents
    assert document == slide.now.document
    replays.run(document, folder / "own", str)
    assert (
        len({(folder / name).read_bytes() for name in ("window.csv", "tests.csv", "own/tests.csv")})
        == 1
    )
    methods = (folder / "own/methods.md").read_text("utf-8")
    for words in (
        "piece of tissue",
        "3 sections of 2 subjects",
        "median log",
        "averaged",
        "the batch",
    ):
        assert words in methods

    other = nm.write(
        slide.lab.image(slide.lab.slide(changed=range(4, 7))[0]), folder / "next.mspix"
    )
    with pytest.warns(nm.MassImageWarning, match="names do not show their groups"):
        assert folder / "none/tests.csv" not in replays.run(document, folder / "none", str, [other])
    replays.run(document, folder / "next", str, [other], sheet=folder / "sheet.csv")
    assert_finds(pd.read_csv(folder / "next/tests.csv"), slide.lab.mz[4:7])


def test_a_mended_sheet_ends_its_warning_and_saved_tests_say_what_was_left_out(slide):
    slide.do(tissue.make_sections)
    rows = "section,group,subject\n" + "".join(
        f"Tissue {n + 1},{'ab'[n // 3]},{n % 3}\n" for n in range(6)
    )
    slide.do(studies.paste, rows.replace("Tissue 6", "Tisue 6"), 0, 0)
    assert len(slide.space.notices) == 2
    exports.measurements(slide.now, "groups")(path := slide.folder / "tests.csv", silent)
    saved = pd.read_csv(path)
    assert "without a group were left out (Tissue 6)" in saved["warnings"][0]
    assert saved.columns[3].endswith("; paired)")
    slide.do(studies.paste, rows, 0, 0)
    assert not slide.space.notices
    slide.desk.told.clear()
    slide.do(tissue.find)
    assert sum(slide.result(measuring.BACKGROUND).values()) == 5


def test_two_rois_are_tested_against_each_other(slide):
    slide.do(tissue.make_sections)
    for name, shift in (("upper", -2), ("lower", 2)):
        centers = [
            ((b.top + b.bottom) // 2 + shift, (b.left + b.right) // 2)
            for b in slide.now.image.sections.values()
        ]
        boxes = [np.add([(-1, -3), (-1, 3), (1, 3), (1, -3)], center) for center in centers]
        slide.do(
            rois.add_shapes, [analysis.Shape(name, "#ff0000", "rectangle", box) for box in boxes]
        )
    upper, lower = slide.now.document.areas
    slide.now.set(table_roi=upper.key, against=lower.key, scale="none")
    tests = slide.now.test.run(slide.result(measuring.TABLE), in_all=True)
    changes = np.log2(slide.means("upper") / slide.means("lower")).mean(axis=0)
    assert_allclose(tests["log2_fold_change"], changes[slide.lab.mz.argsort()], atol=1e-12)
    assert verdict(pair_of(tests, 0)).endswith("from 6 and 6 sections, paired.")


def test_new_files_get_their_own_tissue(slide):
    other, mask = slide.lab.slide()
    path = nm.write(slide.lab.image(other), slide.folder / "next.mspix")
    slide.do(tissue.find, Finding(0.45))
    replays.run(slide.now.document.with_settings(dpi=30), slide.folder / "next", str, [path])
    table = pd.read_csv(slide.folder / "next/table.csv")
    assert ({*table["roi"]}, {*table["n_pixels"]}) == ({"tissue"}, {mask.sum()})


def test_many_rois_that_each_lie_in_one_section_keep_only_their_own_rows():
    study = nm.combine({f"s{n}": nm.MassImage.from_array(np.full((4, 4, 3), n)) for n in range(30)})
    named = {name: nm.Roi.pixel(box.top, box.left) for name, box in study.sections.items()}
    whole, few = (
        analysis.roi_table(study, named, ["0-2"], empty_rows=keeps) for keeps in (True, False)
    )
    assert (len(whole), len(few)) == (900, 30)
    pd.testing.assert_frame_equal(few, whole.query("n_pixels > 0").reset_index(drop=True))
    assert_array_equal(few["mean"], 3 * np.arange(30))
