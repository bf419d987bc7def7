import numpy as np
import pytest

import napari_mspix as nm
from napari_mspix.formats.shared.reading import locate
from napari_mspix.formats.shared.tables import delimited
from tests.damage import assert_survives_damage
from tests.images import dense, random_cube

CLEAN = "2,2,281.0375,494.25\n0,0,26,1.5\n0,1,0,0\n1,0,1234,7\n1,1,3,0.25\n"
TRUTH = [[[26, 1.5], [0, 0]], [[1234, 7], [3, 0.25]]]


def save(folder, text, encoding="utf-8"):
    (folder / "a é.CSV").write_bytes(text.encode(encoding))
    return folder / "a é.CSV"


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN.replace("\n", "\r\n"), "utf-8-sig"),
        (CLEAN.replace(",", "\t"), "utf-16"),
        (CLEAN.replace(",", ";").replace(".", ","), "ascii"),
        (CLEAN.replace(",", " , ").replace("\n", ",,\n,,,,,\n\n"), "ascii"),
        ("Mouse brain, 20 µm,,\n\n" + CLEAN, "utf-8"),
        ("sep=;\n" + CLEAN.replace(",", ";"), "ascii"),
        ("M=2,N=2.0" + CLEAN[3:].replace("\n1,0", "\n1.0,0.0"), "ascii"),
        (CLEAN.replace("1234", '"1,234"'), "ascii"),
        ("".join(f",{line}\n" for line in CLEAN.splitlines()), "ascii"),
    ],
)
def test_dialects_give_the_same_image(tmp_path, text, encoding):
    with nm.open(save(tmp_path, text, encoding)) as image:
        assert (image.format, image.mz.tolist()) == ("massvision-csv", [281.0375, 494.25])
        assert dense(image).tolist() == TRUTH
        assert image.spectrum().n_pixels == 4


@pytest.mark.usefixtures("small_tiles")
def test_rows_and_labels_come_in_any_order_and_pixels_may_be_missing(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "BATCH_CHARACTERS", 500)
    (cube, mz), random = random_cube(), np.random.default_rng(0)
    sampled, order = random.random(cube.shape[:2]) < 0.7, random.permutation(len(mz))
    rows = [[i, j, *cube[i, j, order]] for i, j in random.permutation(np.argwhere(sampled))]
    np.savetxt(tmp_path / "a.txt", [[6, 9, *mz[order]], *rows])
    with nm.open(tmp_path / "a.txt") as image:
        np.testing.assert_array_equal(image.mz, mz)
        np.testing.assert_array_equal(dense(image), cube * sampled[..., None])
        np.testing.assert_array_equal(image.sampled(), sampled)
        assert image.tic().dtype.kind == "i"


def test_text_labels_name_the_channels(tmp_path):
    path = save(tmp_path, "1,2,Zn,Cu-é\n0,0,1,2\n0,1,3,4", "cp1252")
    with pytest.warns(nm.MassImageWarning, match="Windows-1252"), nm.open(path) as image:
        assert (image.axis.kind, image.read("Cu-é").tolist()) == ("channel", [[2, 4]])


@pytest.mark.parametrize("labels", ["23.0,#REF!,39.0", "23.0,n/a,39.0", "23.0,n/a,-"])
def test_a_stray_text_among_mz_labels_is_pointed_out(tmp_path, labels):
    path, names = save(tmp_path, f"1,1,{labels}\n0,0,1,2,3"), tuple(labels.split(","))
    with pytest.warns(nm.MassImageWarning, match=f"{names[1]}' is not"), nm.open(path) as image:
        assert image.axis.names == names


def test_empty_cells_are_zero_with_one_warning(tmp_path):
    path = save(tmp_path, CLEAN.replace("0,1,0,0", "0,1,NaN,"))
    with (
        pytest.warns(nm.MassImageWarning, match="2 of its cells") as caught,
        nm.open(path) as image,
    ):
        assert dense(image).tolist() == TRUTH
    assert len(caught) == 1


def test_an_ambiguous_number_is_settled_by_an_option(tmp_path):
    path = save(tmp_path, "1\t1\t23\n0\t0\t1,234")
    with pytest.raises(nm.MassImageError, match="line 2: '1,234' could be"):
        nm.open(path)
    for decimal, value in ((",", 1.234), (".", 1234)):
        with nm.open(path, decimal=decimal) as image:
            assert image.read().item() == value


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("1,1,3", "it ends at column 3 .* ends at column 4"),
        ("1,1,3,0,25", "it ends at column 5 .* ends at column 4"),
        ("1,1,3,x", "'x' is not a number"),
        ("1,2,3,4", r"\(1, 2\) is not one of the 2 × 2 pixels"),
        ("1,0.5,3,4", r"\(1, 0.5\) is not one of"),
        ("0,1,3,4", r"\(0, 1\) has a row already"),
    ],
)
def test_a_bad_row_is_named(tmp_path, last, message):
    with pytest.raises(nm.MassImageError, match=f"CSV, line 5: {message}"):
        nm.open(save(tmp_path, CLEAN.replace("1,1,3,0.25", last)))


def test_a_small_file_that_claims_a_huge_image_is_refused(tmp_path):
    with pytest.raises(nm.MassImageError, match="claims"):
        nm.open(save(tmp_path, "90000,90000,23.0\n0,0,1"))


@pytest.mark.parametrize(
    "text",
    [
        "",
        "index,axis-0,axis-1\n0,5.0,7.0\n1,2.0,3.0\n",
        "y,x,value\n9,9,1\n2,3,1\n",
        "Slide,Class,Y,X,23.0\nbrain,a,1,2,3\n",
        "name,m/z,ppm\nNa,22.99,10\n",
        "22.99,100,3\n38.96,50,3\n",
        "1,1,5\n1,2,7\n2,1,3\n",
        "9,9\n1,2\n",
        "\0\1\2",
    ],
)
def test_other_tables_are_left_alone(tmp_path, text):
    assert locate(save(tmp_path, text)) is None


def test_every_pixel_is_written_with_labels_that_massvision_keeps(tmp_path):
    image = nm.MassImage.from_array([[[1, 0, -3], [4, 5, 6]]], [1e-5, 2, 2], sampled=[[1, 0]])
    with pytest.warns(nm.MassImageWarning, match="which pixels were not measured"):
        text = nm.write(image, tmp_path / "a.csv").read_text()
    assert text == "1,2,0.00001,2.0,2.00\n0,0,1,0,-3\n0,1,0,0,0\n"


def test_damage_is_survived(tmp_path):
    assert_survives_damage(save(tmp_path, CLEAN))
