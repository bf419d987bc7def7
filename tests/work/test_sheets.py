"""Sample sheets, from the sections' names and from tables."""

import openpyxl
import pytest

import napari_mspix as nm
from napari_mspix.formats.shared.tables import open_table, pasted_table
from napari_mspix.work.sheets import Sheet, guessed_sheet

SECTIONS = ["wt 1", "ko.2", "007"]
EMPTY = Sheet({}, {}, {})


@pytest.mark.parametrize(
    ("names", "groups", "subjects", "batches"),
    [
        ("wt_1 wt_2 ko_1", "wt wt ko", "", ""),
        ("wt1 wt2 ko1 ko2 het1 het2", "wt wt ko ko het het", "", ""),
        ("ctrl_m1_s1 ctrl_m1_s2 ko_m1_s1", "ctrl ctrl ko", "ctrl m1,ctrl m1,ko m1", ""),
        (
            "control_1_1 control_1_2 drug_1_1",
            "control control drug",
            "control 1,control 1,drug 1",
            "",
        ),
        ("wt1_s1 wt2_s1 ko1_s1", "wt wt ko", "wt 1,wt 2,ko 1", ""),
        ("wt_1.1 wt_1.2 ko_1.1", "wt wt ko", "wt 1,wt 1,ko 1", ""),
        ("p1_tumour p1_normal P1_normal_s2", "tumour normal normal", "p1,p1,p1", ""),
        ("m1-before m1-after m2-before", "before after before", "m1,m1,m2", ""),
        ("20240101_wt_1 20240101_wt_2 20240101_ko_1", "wt wt ko", "", ""),
        (
            "wt_m1_slide1 wt_m2_slide2 ko_m3_slide1",
            "wt wt ko",
            "wt m1,wt m2,ko m3",
            "slide1 slide2 slide1",
        ),
        ("dose_10_1 dose_10_2 dose_20_1", "dose_10 dose_10 dose_20", "", ""),
        ("liver kidney brain", "", "", ""),
        ("wt_1 ko_1", "", "", ""),
        ("a_1 a_2 a_3", "", "", ""),
    ],
)
def test_names_give_groups_subjects_and_batches(names, groups, subjects, batches):
    found = [list(column.values()) for column in guessed_sheet(names.split())]
    assert found == [groups.split(), subjects.split(",") * bool(subjects), batches.split()]


def test_a_piece_that_has_no_name_yet_is_in_no_group():
    assert guessed_sheet(["wt 1", "wt 2", "Tissue 3", "Tissue 4"]) == EMPTY


@pytest.mark.parametrize(
    "text",
    [
        "section,group,subject\nwt 1,a,m1\nko.2,b,m2\n007,A,",
        "My study\n\nAnimal ID;Notes;Treatment group;File name"
        "\nm1;x;a;C:\\data\\WT 1.imzML\nm2;;b;ko.2.d\n;;a;007",
        "Sample\tSampleGroup\tMouse\tSection no.\nwt  1\ta\tm1\t1\nko.2\tb\tm2\t1\n007\ta\t\t2",
        "wt 1\ta\tm1\nko.2\tb\tm2\n007\ta",
    ],
)
def test_a_sheet_is_read_as_people_write_it(text):
    found = Sheet({"wt 1": "old"}, {}, {"007": "Monday"}).read(pasted_table(text), SECTIONS)
    assert found == (
        dict(zip(SECTIONS, "aba", strict=True)),
        {"wt 1": "m1", "ko.2": "m2"},
        {"007": "Monday"},
    )


def test_a_workbook_may_have_numbers_and_rows_for_other_sections(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Core", "Patient", "Slide"], ["wt 1", 12, 1], ["ko.2", 13, 1], ["gone", 14, 2]):
        book.active.append(row)
    book.save(tmp_path / "sheet.xlsx")
    with pytest.warns(nm.MassImageWarning) as caught, open_table(tmp_path / "sheet.xlsx") as table:
        assert EMPTY.read(table, SECTIONS) == (
            {},
            {"wt 1": "12", "ko.2": "13"},
            {"wt 1": "1", "ko.2": "1"},
        )
    assert [str(item.message)[-7:] for item in caught] == ["(gone).", "or 007."]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,m/z\nNa,23", "no sample sheet"),
        ("section,group\nx,a", "names none of the sections"),
        ("section,group\nwt 1,a\nwt 1,b", "line 3: wt 1 is also on line 2"),
        ("section,weight\nwt 1,23\nko.2,25\n007,21", "no sample sheet"),
        ("", "no sample sheet|empty"),
    ],
)
def test_what_is_no_sheet_is_refused(text, cause):
    with pytest.raises(nm.MassImageError, match=cause):
        EMPTY.read(pasted_table(text), SECTIONS)


def test_a_name_is_found_however_its_accents_are_encoded():
    table = pasted_table("section,group\nM\u00fcller,wt")
    assert EMPTY.read(table, ["Mu\u0308ller"]).groups == {"Mu\u0308ller": "wt"}
