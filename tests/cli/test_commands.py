import html
import subprocess
import sys

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.cli import app
from tests.images import block_means, dense, random_cube, write_mspix

CUBE, MZ = random_cube(0, (6, 9, 4))[0], [12, 22.989, 38.963, 73]


@pytest.fixture(autouse=True)
def _scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_mspix(
        tmp_path / "a.mspix", CUBE, MZ, pixel_height_um=2, pixel_width_um=3, note="\x1b[2J[b]"
    )


def run(line, status=0):
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def test_info_describes_the_image_and_prints_its_text_harmlessly():
    output = run("info a.mspix --totals").stdout
    for fact in (
        "6 rows × 9 columns",
        "2 × 3 µm",
        "m/z 12 to 73",
        f"{CUBE.sum():,}",
        "\\x1b[2J[b]",
    ):
        assert fact in output


def test_validate_fails_only_with_findings(tmp_path):
    assert "conforms" in run("validate a.mspix").stdout
    (tmp_path / "a.mspix" / "pixel_intensities.f64").unlink()
    assert "pixel_intensities is missing" in run("validate a.mspix", 1).stdout
    assert "warning: " in run("info a.mspix").stderr


def test_ion_image_takes_numbers_formulas_lists_levels_and_normalisers(tmp_path):
    run("ion-image a.mspix --mz 23 --da 0.1 -o a.tif")
    assert_array_equal(tifffile.imread("a.tif"), CUBE[..., 1])
    (tmp_path / "list.csv").write_text("name;m/z\ncarbon;12,0\nsiloxane;73,0\n")
    run("ion-image a.mspix --mz K+ --list list.csv --ppm 50 -o b.ome.tif")
    assert_array_equal(tifffile.imread("b.ome.tif"), CUBE[..., [2, 0, 3]].transpose(2, 0, 1))
    run("ion-image a.mspix --tic --level 1 -o c.tif")
    with tifffile.TiffFile("c.tif") as tiff:
        assert_allclose(tiff.asarray(), block_means(CUBE.sum(axis=2), 1))
        assert tiff.pages[0].get_resolution(unit="micrometer") == pytest.approx((1 / 6, 1 / 4))
    run("ion-image a.mspix --mz 73 --da 0.1 --normalize 73 -o a.tif --overwrite")
    assert_array_equal(tifffile.imread("a.tif"), CUBE[..., 3] > 0)
    assert "holds no channel" in run("ion-image a.mspix --mz 50 --da 1 -o a.png").stderr


@pytest.mark.parametrize(("flag", "suffix"), [("", ""), ("--normalize rms", " / RMS")])
def test_ion_image_names_its_normaliser_in_ome_tiff(flag, suffix):
    run(f"ion-image a.mspix --mz 23 --da 0.1 {flag} -o a.ome.tif")
    with tifffile.TiffFile("a.ome.tif") as tiff:
        channel = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]["Channel"]
    assert channel["Name"] == f"m/z 23 ± 0.1{suffix}"


def test_spectrum_writes_a_column_for_each_roi():
    corner = analysis.Shape("corner", "#ff0000", "polygon", [(0, 0), (0, 2), (1, 2), (1, 0)])
    analysis.write_geojson([corner], "rois.geojson")
    run("spectrum a.mspix --roi rois.geojson --rectangle 2 3 5 8 --statistic max -o s.csv")
    expected = [MZ, CUBE[:2, :3].max(axis=(0, 1)), CUBE[2:, 3:].max(axis=(0, 1))]
    assert_array_equal(np.loadtxt("s.csv", delimiter=",", skiprows=1).T, expected)
    assert run("spectrum a.mspix").stdout.splitlines()[:2] == [
        "m/z,intensity",
        f"12.0,{CUBE[..., 0].sum()}",
    ]


def test_spectrum_normalises_each_pixel():
    header, *rows = run("spectrum a.mspix --statistic mean --normalize tic").stdout.splitlines()
    assert header == "m/z,intensity / TIC"
    totals = CUBE.sum(axis=2, keepdims=True)
    expected = (CUBE / np.where(totals, totals, np.inf)).mean(axis=(0, 1))
    np.testing.assert_allclose(np.loadtxt(rows, delimiter=",")[:, 1], expected)


def test_convert_crops_and_passes_a_formats_options():
    run("convert a.mspix b.mspix -f mspix-loose --numpy-names --rectangle 1 1 2 3 --window 20 40")
    run("convert b.mspix -o b.imzML --mode continuous")
    with nm.open("b.imzML") as image:
        assert_array_equal(dense(image), CUBE[1:3, 1:4, 1:3])


def test_a_batch_goes_on_past_bad_inputs_and_never_writes_one_name_twice(tmp_path):
    (tmp_path / "bad.mspix").write_text("no")
    (tmp_path / "more").mkdir()
    for name in ("more/a.mspix", "z.mspix"):
        write_mspix(tmp_path / name, CUBE[:2], MZ)
    result = run("convert a.mspix bad.mspix more/a.mspix z.mspix -o out -f openmsi --overwrite", 1)
    assert result.stdout.splitlines()[-1] == "2 converted, 2 failed."
    assert "bad.mspix: this is not an HDF5 file" in result.stderr
    for name, rows in (("a", 6), ("z", 2)):
        with nm.open(f"out/{name}.h5") as image:
            assert_array_equal(dense(image), CUBE[:rows])


def test_index_fills_the_cache_and_cache_shows_and_clears_it():
    run("index a.mspix")
    assert "built, about" in run("info a.mspix").stdout
    assert "a.mspix" in run("cache").stdout
    assert "a.mspix" not in run("cache clear").stdout


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("info gone.mspix", "gone.mspix"),
        ("info a.mspix --image 1", "only image 0"),
        ("info a.mspix --serpentine", "no option 'serpentine'"),
        ("ion-image a.mspix --mz 23 --da 1 --ppm 1 -o a.tif", "--da or --ppm"),
        ("ion-image a.mspix --mz 23 --da 1 -o a.jpg", ".tif"),
        ("ion-image a.mspix -o a.tif", "--mz"),
        ("spectrum a.mspix -o a.mspix/metadata.json --overwrite", "read from there"),
        ("ion-image a.mspix --tic -o a.mspix/tic.tif", "inside the image"),
        ("convert a.mspix a.mspix --overwrite", "read from there"),
        ("convert a.mspix nowhere/b.mspix", "does not exist"),
    ],
)
def test_a_mistake_gets_one_line_and_status_1(line, cause):
    (message,) = run(line, 1).stderr.splitlines()
    assert message.startswith("error: ")
    assert cause in message


def test_the_library_and_the_command_import_neither_qt_nor_napari():
    script = (
        "import sys, runpy\n"
        "sys.modules.update(dict.fromkeys(['napari', 'qtpy', 'magicgui', 'PyQt6', 'PySide6']))\n"
        "runpy.run_module('napari_mspix', run_name='__main__')"
    )
    done = subprocess.run([sys.executable, "-c", script, "view"], capture_output=True, text=True)
    assert (done.returncode, done.stderr[:20]) == (1, "error: view needs Qt")


def test_a_lists_columns_and_code_page_can_be_named(tmp_path):
    (tmp_path / "list.csv").write_text("имя;масса;m/z\nуглерод;12;73\n", "cp1251")
    columns = "--list-column масса=m/z --list-column m/z= --list-column имя=name"
    run(f"ion-image a.mspix --list list.csv --list-encoding cp1251 {columns} --da 1 -o a.ome.tif")
    with tifffile.TiffFile("a.ome.tif") as tiff:
        assert_array_equal(tiff.asarray(), CUBE[..., 0])
        assert "углерод" in html.unescape(tiff.ome_metadata)
    assert (
        "HEADING=MEANING"
        in run("ion-image a.mspix --list list.csv --list-column x -o b.tif", 1).stderr
    )


def test_validate_covers_imzml(tmp_path):
    run("convert a.mspix a.imzML")
    assert "a.imzML: conforms" in run("validate a.imzML").stdout
    with (tmp_path / "a.ibd").open("ab") as file:
        file.write(b"more")
    assert "checksum" in run("validate a.imzML", 1).stdout
