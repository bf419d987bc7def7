"""TIFFs with a page for each ion, and the many TIFFs that are something else."""

import json

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.formats.shared import reading
from tests.cli.test_commands import run
from tests.damage import assert_survives_damage
from tests.images import dense

PAGES = np.random.default_rng(0).gamma(2, 3, (4, 5, 7)).astype("f4")
TAGS, TARGETS = ["Yb172", "Ir191", "ArAr80", "Ir193"], ["CD4", "DNA", "", "DNA"]
NAMES, IN_ORDER = ("ArAr80", "CD4", "DNA (Ir191)", "DNA (Ir193)"), PAGES[[2, 0, 1, 3]]
PANEL = "channel,name,keep\nYb172,CD4,1\nXe131,,0\nIr191,DNA,1\nArAr80,,1\nIr193,DNA,1\n"
TOTALS = [276.447459, 145.073627, 112.329468, 119.983063, 958.972536]


def ome(path, pages=PAGES, channel=None, **options):
    metadata = {"axes": "CYX", "Channel": channel or {"Name": TARGETS, "Fluor": TAGS}}
    metadata |= {"PhysicalSizeX": 500, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 2}
    tifffile.imwrite(path, pages, ome=True, photometric="minisblack", metadata=metadata, **options)
    return path


def steinbock(folder, names=("a",), panel=PANEL):
    (folder / "img").mkdir()
    (folder / "panel.csv").write_text(panel)
    for number, name in enumerate(names, 1):
        pages = number * PAGES[None, None, ..., None]
        tifffile.imwrite(folder / f"img/{name}.tiff", pages, imagej=True)
    return folder / f"img/{names[0]}.tiff"


def mibi(path):
    with tifffile.TiffWriter(path) as file:
        options = {"software": "IonpathMIBIv1.0", "metadata": None, "compression": "zlib"}
        file.write(np.ones((9, 9, 3), "u1"), description='{"image.type": "Optical"}', **options)
        for page, mass, target in zip(PAGES, (172, 191, 80, 193), TARGETS, strict=True):
            facts = {"image.type": "SIMS", "channel.mass": mass, "channel.target": target}
            sides = {"resolution": (2e4, 5e3), "resolutionunit": "CENTIMETER"}
            file.write(page, description=json.dumps(facts), **sides, **options)
    return path


def test_the_public_cytometry_tiffs_equal_their_mcd(shared_data):
    folder, stem = shared_data / "instruments", "20210305_NE_mockData1"
    with (
        nm.open(folder / f"tiff/{stem}_s0_a1_ac.ome.tiff") as image,
        nm.open(folder / f"tiff/{stem}_1.ome.tiff") as named,
        nm.open(folder / f"imc/{stem}.mcd") as raw,
    ):
        assert (image.shape, image.pixel_size_um, named.pixel_size_um) == ((60, 60), (1, 1), None)
        assert (image.mz.tolist(), image.axis.names) == ([107, 141, 147, 153, 172], raw.axis.names)
        assert named.axis.names == ("Ag107", "Cytokeratin 5", "Laminin", "YBX1", "H3K27Ac")
        assert named.axis.kind == "channel"
        for own in (image, named):
            assert_allclose(own.spectrum().intensity, TOTALS, rtol=1e-7)
            assert_array_equal(dense(own), dense(raw))
        plane = image.read("Yb172")
        assert plane.max() == plane[18, 40] == pytest.approx(7.62294)
        assert_array_equal(named.read("h3k27"), plane)


def test_the_public_mibitiff_gives_its_figures(shared_data):
    with nm.open(shared_data / "instruments/tiff/mibi_v0.1.tiff") as image:
        assert image.axis.names == tuple(f"Target{n}" for n in range(1, 6))
        assert (image.shape, image.mz.tolist()) == ((10, 10), [1, 2, 3, 4, 5])
        assert image.spectrum().intensity.tolist() == [24750, 24850, 24950, 25050, 25150]
        assert image.read("Target5")[[2, 7], [7, 2]].tolist() == [139, 364]
        assert image.pixel_size_um == (50, 50)


@pytest.mark.parametrize(
    "options",
    [{}, {"byteorder": ">"}, {"compression": "lzw", "rowsperstrip": 2}, {"tile": (16, 16)}],
    ids=str,
)
def test_channels_are_found_by_marker_or_isotope_however_stored(tmp_path, small_tiles, options):
    with nm.open(ome(tmp_path / "a.ome.tiff", **options)) as image:
        assert (image.axis.names, image.mz.tolist()) == (NAMES, [80, 172, 191, 193])
        assert_array_equal(image.cube(), IN_ORDER)
        for name in ("CD4", "Yb172", "172Yb"):
            assert_array_equal(image.read(name), PAGES[0])
        assert image.pixel_size_um == (2, 0.5)


def test_isotopes_may_be_in_the_names_or_in_a_panel(tmp_path):
    names = [f"{name}({tag}Di)" for name, tag in zip(TARGETS, TAGS, strict=True)]
    steinbock(tmp_path)
    kept = {"Name": ["CD4", "DNA", "ArAr80", "DNA"]}
    for path in (
        ome(tmp_path / "named.ome.tiff", channel={"Name": names}),
        ome(tmp_path / "img/export.ome.tiff", channel=kept, software="xtiff"),
    ):
        with nm.open(path) as image:
            assert_array_equal(image.read("Ir193"), PAGES[3])


def test_a_mibitiff_leaves_its_pictures_out(tmp_path):
    with nm.open(mibi(tmp_path / "a.tiff")) as image:
        assert image.axis.names == ("80", "CD4", "DNA (191)", "DNA (193)")
        assert_array_equal(image.cube(), IN_ORDER)
        assert image.pixel_size_um == (2, 0.5)


def test_steinbocks_folder_is_a_study_that_takes_its_masks(tmp_path):
    folder = steinbock(tmp_path, "ab").parent
    (tmp_path / "masks").mkdir()
    masks = {name: tmp_path / f"masks/{name}.tiff" for name in "ab"}
    for mask in masks.values():
        tifffile.imwrite(mask, np.ones((5, 7), "u2"), imagej=True)
    assert reading.locate(masks["a"]) is reading.locate(tmp_path / "masks") is None
    with nm.open(folder) as study:
        assert (list(study.sections), study.axis.names) == (["a", "b"], NAMES)
        table = analysis.cell_table(study, masks)
        assert_allclose(table["CD4"], PAGES[0].mean() * np.array([1, 2]), rtol=1e-6)
        work = analysis.SavedWork(analysis.SavedSource.of(study))
    with analysis.load_work(analysis.save_work(work, tmp_path / "w.mspix.json")).open() as again:
        assert_array_equal(again.read("Yb172", region=again.sections["b"]), 2 * PAGES[0])
    with pytest.raises(nm.MassImageError, match="open one in it, such as img"):
        nm.open(tmp_path)


@pytest.mark.parametrize(
    ("panel", "words"),
    [
        (PANEL.replace(",0", ",1"), "a.tiff: it has 4 pages, but .*panel.csv keeps 5"),
        (PANEL.replace(",0", ",no"), "panel.csv, line 3: .* 0 or 1 under keep"),
        ("Metal Tag,Target\nYb172,CD4", "panel.csv: .* the columns channel and name"),
        (None, "a.tiff: .* no steinbock panel.csv"),
    ],
    ids=["other", "flag", "foreign", "missing"],
)
def test_a_panel_that_does_not_fit_says_so(tmp_path, panel, words):
    path = steinbock(tmp_path, panel=panel or "")
    if panel is None:
        (tmp_path / "panel.csv").unlink()
    with pytest.raises(nm.MassImageError, match=words):
        nm.open(path)


def test_an_edited_panel_renames_the_channels(tmp_path):
    nm.open(path := steinbock(tmp_path)).close()
    (tmp_path / "panel.csv").write_text("Name;Channel\nw;1\nx;2\ny;3\nz;4\n")
    with nm.open(path) as image:
        assert (image.axis.kind, image.axis.names) == ("channel", tuple("wxyz"))
        assert_array_equal(image.cube(), PAGES)


def test_our_own_stacks_come_back_with_an_mz_only_if_each_has_one(scan, cube, tmp_path):
    path, ions = tmp_path / "ions.ome.tif", "--mz 30 --mz 10 --da 1"
    run(f"ion-image {scan} -o {path} {ions}")
    with nm.open(path) as image:
        assert (image.axis.kind, image.mz.tolist(), image.pixel_size_um) == ("mz", [10, 30], (2, 3))
        assert_array_equal(dense(image), cube[..., [0, 2]])
    run(f"ion-image {scan} -o {path} {ions} --normalize tic --overwrite")
    with nm.open(path) as image:
        assert (image.axis.kind, image.axis.names[0]) == ("channel", "m/z 30 ± 1 / TIC")
    pages = np.tile(PAGES, (1, 60, 40))
    pages[:, 299, 3] = np.nan
    with nm.open(nm.save_image(pages, path, overwrite=True)) as image:
        assert image.axis.names[3] == "channel 4"
        assert_array_equal(image.cube(), np.nan_to_num(pages))
        assert np.argwhere(~image.sampled().compute()).tolist() == [[299, 3]]


def ordinary_tiffs(folder):
    grey, dyes = PAGES.astype("u2"), {"Name": list("abcd"), "Fluor": ["Cy3", "Cy5", "B2", "AF647"]}
    tifffile.imwrite(folder / "photo.tif", np.zeros((5, 7, 3), "u1"))
    tifffile.imwrite(folder / "mask.tiff", grey[0])
    tifffile.imwrite(folder / "stack.tif", PAGES, imagej=True)
    nm.save_image(grey[0].astype("i4"), folder / "labels.ome.tif")
    ome(folder / "dyes.ome.tiff", channel=dyes)
    markers = {"Name": ["DAPI", "CD45", "Ki67", "S100"]}
    ome(folder / "slide.ome.tif", grey, markers, tile=(256, 256), compression="zlib")
    return sorted(folder.glob("*.tif*"))


def test_ordinary_tiffs_are_not_ours(tmp_path):
    for path in (*ordinary_tiffs(tmp_path), tmp_path):
        assert reading.locate(path) is None, path.name
    with pytest.raises(nm.MassImageError, match="photo.tif: this TIFF is not a mass image"):
        nm.open(tmp_path / "photo.tif")


def test_tiffs_beside_other_runs_leave_their_folder_as_it_was(tmp_path, scan):
    with nm.open(scan) as image:
        (runs := tmp_path / "runs").mkdir()
        for number in (1, 2):
            nm.write(image, runs / f"line{number}.mzMLb")
    before = reading.locate(runs)
    for folder in (tmp_path, runs, scan):
        ordinary_tiffs(folder)
        ome(folder / "z.ome.tiff")
    assert reading.locate(runs) == before
    assert before[0].module_name == "lines"
    assert reading.locate(scan)[0].title == "mspix"
    with pytest.raises(nm.MassImageError, match="this folder is no image; .* such as runs"):
        nm.open(tmp_path)


def test_a_foreign_or_cut_file_says_what_is_wrong(tmp_path):
    path, channel = tmp_path / "a.ome.tiff", {"Name": TARGETS, "Fluor": TAGS}
    whole = ome(path).read_bytes()
    for data, words in ((b"text", "a damaged TIFF, or none"), (whole[:400], "cut short|damaged")):
        path.write_bytes(data)
        with pytest.raises(nm.MassImageError, match=f"a.ome.tiff: .*({words})"):
            nm.open(path)
    with tifffile.TiffFile(mibi(other := tmp_path / "mibi.tiff")) as file:
        last = file.pages[-1].offset
    other.write_bytes(other.read_bytes()[:last])
    with pytest.raises(nm.MassImageError, match="mibi.tiff: its list of pages breaks off"):
        nm.open(other)
    tifffile.imwrite(path, np.array([PAGES] * 2), metadata={"axes": "ZCYX", "Channel": channel})
    with pytest.raises(nm.MassImageError, match="several images, depths or times"):
        nm.open(path)


@pytest.mark.parametrize("kind", ["ome", "mibi", "steinbock", "ours"])
def test_damage_gives_an_error_that_names_the_file(tmp_path, kind):
    path = tmp_path / "a.ome.tif"
    if kind == "steinbock":
        path = steinbock(tmp_path).rename(tmp_path / "a.tiff")
    else:
        {"ome": ome, "mibi": mibi, "ours": lambda path: nm.save_image(PAGES, path)}[kind](path)
    assert_survives_damage(path, [path, *tmp_path.glob("panel.csv")])
