import pytest

import napari_mspix as nm
from napari_mspix.formats import lines
from napari_mspix.formats.lines.finding import find_lines
from tests.formats.masshunter.runs import full_scan, write_run


def make(folder, names):
    for name in names.split():
        if name.endswith(".d"):
            write_run(folder / name, [full_scan(0, [100], [1])])
        else:
            (folder / name).touch()
    return folder


@pytest.mark.parametrize(
    ("names", "rows", "doubt"),
    [
        ("l10.d l9.d L8.d .DS_Store ._l7.mzML notes.txt", "L8.d l9.d l10.d", None),
        ("3T3_01_v2.d 3T3_04_v2.d", "3T3_01_v2.d - - 3T3_04_v2.d", "(counting from 1: 2, 3)"),
        ("y100.d y150.d y250.d", "y100.d y150.d - y250.d", "1 of its 4 lines"),
        ("b.mzML a.mzMLb", "a.mzMLb b.mzML", None),
        ("1.d 1.mzML 2.mzML 2.mzMLb", "1.d 2.mzMLb", None),
        ("l1.d l2.d blank.d", "l1.d l2.d", "not named like the other lines: blank.d"),
        ("b1.d b2.d k1.d k2.d", "b1.d b2.d k1.d k2.d", "several series (b1.d, k1.d)"),
        ("s1_1.d s1_2.d s2_1.d s2_2.d", "s1_1.d s1_2.d s2_1.d s2_2.d", "(s1_1.d, s2_1.d)"),
        ("20230101.d 20240101.d", "20230101.d 20240101.d", "too far apart"),
        ("r1_t930.d r2_t945.d r10_t959.d", "r1_t930.d r2_t945.d r10_t959.d", None),
    ],
)
def test_a_folder_gives_its_runs_in_natural_order(tmp_path, names, rows, doubt):
    assert lines.locate(make(tmp_path, names)) == tmp_path
    found = find_lines(tmp_path)
    assert " ".join(run.name if run else "-" for run in found.rows) == rows
    assert [doubt in message for message in found.doubts] == ([True] if doubt else [])


@pytest.mark.parametrize("names", ["", "a.tif b.tif", "a.tif b.tif stray.mzML", "._a.mzML"])
def test_ordinary_folders_are_left_to_other_readers(tmp_path, names):
    assert lines.locate(make(tmp_path, names)) is None


def test_another_vendors_run_is_left_alone(tmp_path):
    (tmp_path / "bruker.d").mkdir()
    make(tmp_path / "bruker.d", "analysis.tsf report.csv")
    assert lines.locate(tmp_path / "bruker.d") is None
    assert lines.locate(tmp_path) is None


def test_runs_dropped_together_are_ordered_and_keep_their_gaps(tmp_path):
    make(tmp_path, "8.d 9.d 10.d 11.d")
    dropped = [tmp_path / name for name in ("11.d", "8.d", "10.d")]
    assert lines.describe(tuple(dropped)) == lines.Description(4, 1, False, False)
    with pytest.warns(nm.MassImageWarning, match="1 of its 4 lines"):
        image = nm.open(dropped)
    with image:
        assert image.sampled().compute().tolist() == [[True], [False], [True], [True]]
        assert image.metadata["lines"] == {"0": "8.d", "2": "10.d", "3": "11.d"}
    with pytest.raises(nm.MassImageError, match="not a single run"):
        nm.open([tmp_path, tmp_path / "8.d"])


def test_a_line_that_arrives_later_is_seen(tmp_path):
    for count, name in enumerate(["1.d", "2.d"], 1):
        with nm.open(make(tmp_path, name)) as image:
            assert image.shape == (count, 1)


def test_a_batch_log_finds_runs_whose_accents_macos_has_decomposed(tmp_path):
    make(tmp_path, "a.d e\u0301.d")
    log = "File Name,Acquisition Result\n\u00e9.d,Pass\na.d,Pass\n"
    (tmp_path / "BatchLog.csv").write_text(log, "utf-8")
    assert [run and run.name for run in find_lines(tmp_path).rows] == ["e\u0301.d", "a.d"]
