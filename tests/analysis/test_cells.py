import itertools

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import ndimage, optimize

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.analysis.cells import overlaps
from napari_mspix.analysis.cells.spillover import read_spillover, unmix
from napari_mspix.engine.threads import tiling
from napari_mspix.model.data import block

NAMES, MASSES = ["CD3", "CD20_Dy162", "Dy163", "DNA"], [161, 162, 163, 191]
FACTS = ["section", "label", "n_pixels", "area_um2", "row", "column"]
SPILL = np.array([[1, 0.04, 0.01], [0.02, 1, 0.03], [0, 0.05, 1]])
MATRIX = (
    '"","Dy161Di","Dy162Di","Dy163Di"\n"Dy161Di",1,0.04,0.01\n'
    '"Dy162Di",0.02,1,0.03\n"Dy163Di",0,0.05,1\n'
)


def imaged(cube, names=NAMES, masses=MASSES, **options):
    return nm.MassImage.from_array(cube, masses, names=names, **options)


def counts(shape, seed=0):
    return np.random.default_rng(seed).poisson(6, (*shape, 4)).astype("u2")


def scattered(shape, count, seed=0):
    """Cells of any outline, which touch one another and leave gaps."""
    random, seeds = np.random.default_rng(seed), np.zeros(shape, int)
    seeds.flat[random.choice(seeds.size, count, replace=False)] = np.arange(1, count + 1)
    distance, nearest = ndimage.distance_transform_edt(seeds == 0, return_indices=True)
    return seeds[*nearest] * (distance < 0.6 * (seeds.size / count) ** 0.5)


def aligned(linear, shift):
    return analysis.Alignment((), (), np.vstack([np.column_stack([linear, shift]), [0, 0, 1]]))


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiling, "TILE_CELLS", 200)
    monkeypatch.setattr(block, "BLOCK_SIZE", 90)
    monkeypatch.setattr(overlaps, "_MASK_SIDE", 12)
    monkeypatch.setattr(overlaps, "_TILE_VALUES", 200)


@pytest.mark.parametrize("number", range(3))
def test_it_equals_steinbock(shared_data, number):
    folder, name = shared_data / "cells", f"00{number + 1}"
    if not folder.exists():
        pytest.skip("the public files are not here")
    with nm.open(shared_data / "instruments/imc/20210305_NE_mockData1.mcd", image=number) as image:
        table = analysis.cell_table(analysis.remove_hot_pixels(image), folder / f"mask_{name}.tiff")
    means, shapes = (
        pd.read_csv(folder / f"{k}_{name}.csv") for k in ("intensities", "regionprops")
    )
    assert_allclose(table.iloc[:, [1, *range(6, 11)]], means, rtol=1e-12)
    assert_allclose(table[["label", "n_pixels", "row", "column"]], shapes.iloc[:, :4], rtol=1e-12)


@pytest.mark.parametrize("lazy", [False, True])
def test_means_sizes_and_centroids_are_those_of_each_label(small_tiles, lazy):
    cube, small = counts((40, 50)), scattered((40, 50), 60)
    labels = np.where(small, np.uint64(2**64 - 1) - 977 * small.astype("u8"), 0)
    given = da.from_array(labels, 17) if lazy else labels
    table = analysis.cell_table(imaged(cube, pixel_size_um=(2, 3)), given)
    order = np.arange(60, 0, -1)
    assert list(table) == FACTS + NAMES
    assert table["label"].tolist() == [2**64 - 1 - 977 * n for n in order.tolist()]
    assert_array_equal(table["area_um2"], 6 * np.bincount(small.ravel())[order])
    assert_allclose(table[["row", "column"]], ndimage.center_of_mass(small > 0, small, order))
    for channel, name in enumerate(NAMES):
        assert_allclose(table[name], ndimage.mean(cube[..., channel], small, order))


def test_normalised_ions_sums_and_ratios_are_as_in_the_roi_table():
    image, labels = imaged(counts((20, 20))), scattered((20, 20), 9)
    ions = ["CD3", "CD3 / DNA", "CD3 + Dy163"]
    table = analysis.cell_table(image, labels, ions, normalize="tic")
    assert_allclose(
        table[ions].to_numpy().ravel(), analysis.roi_table(image, labels, ions, "tic")["mean"]
    )


def test_what_was_not_measured_is_no_zero_and_sections_have_their_own_cells():
    labels, sampled = np.array([[1, 1, 2, 7]]), [[True, False, False, True]]
    first = imaged(np.full((1, 4, 4), 8), sampled=sampled)
    with pytest.warns(nm.MassImageWarning, match="differ in channels"):
        study = nm.combine({"a": first, "b": imaged(np.full((1, 4, 2), 3), NAMES[:2], MASSES[:2])})
    with pytest.warns(nm.MassImageWarning) as said:
        table = analysis.cell_table(study, {"a": labels, "b": labels})
        whole = np.zeros(study.shape, int)
        for box in study.sections.values():
            whole[box.slices] = labels
        assert table.equals(analysis.cell_table(study, whole))
    assert "no measured pixel (1)" in str(said[1].message)
    assert list(zip(table["section"], table["label"], strict=True)) == [
        *itertools.product("ab", (1, 2, 7))
    ]
    assert table["n_pixels"].tolist() == [1, 0, 1, 2, 1, 1]
    assert_array_equal(table["CD3"], [8, np.nan, 8, 3, 3, 3])
    assert_array_equal(table["DNA"], [8, np.nan, 8, *[np.nan] * 3])
    with pytest.raises(nm.MassImageError, match=r"as in \{'a': mask\}"):
        analysis.cell_table(study, labels)


def clipped_area(points, row, column):
    """Sutherland and Hodgman's clipping, and the shoelace formula."""
    for axis, middle in ((0, row), (1, column)):
        for sign in (-1, 1):
            depths, kept = [0.5 - sign * (p[axis] - middle) for p in points], []
            for n, (p, d) in enumerate(zip(points, depths, strict=True)):
                q, e = points[n - 1], depths[n - 1]
                kept += [q + (p - q) * e / (e - d)] if (d < 0) != (e < 0) else []
                kept += [p] * int(d >= 0)
            points = kept
    return (
        abs(sum(p[0] * points[n - 1][1] - p[1] * points[n - 1][0] for n, p in enumerate(points)))
        / 2
    )


@pytest.mark.parametrize(
    ("linear", "shift"),
    [
        ([[0.21, -0.13], [0.12, 0.23]], (2.3, -1.2)),  # cells smaller than pixels
        ([[0.5, 0.9], [0.8, -0.4]], (-6.1, 2)),  # mirrored and sheared
        ([[0, 2.5], [2.5, 0]], (-3.25, -0.25)),  # a coarse mask, with edges on the pixels' own
    ],
)
def test_a_pixel_counts_by_the_exact_area_that_a_cell_covers(small_tiles, linear, shift):
    cube, labels, alignment = counts((7, 9)), scattered((18, 20), 25), aligned(linear, shift)
    areas, square = np.zeros((26, 7, 9)), np.array([(-1, -1), (-1, 1), (1, 1), (1, -1)]) / 2
    for at in np.argwhere(labels):
        corners = alignment(at + square)
        low, high = np.rint(corners.min(axis=0)).clip(0), np.rint(corners.max(axis=0)) + 1
        for pixel in itertools.product(
            *map(range, low.astype(int), np.minimum(high, (7, 9)).astype(int))
        ):
            areas[labels[*at], *pixel] += clipped_area(list(corners), *pixel)
    table = analysis.cell_table(imaged(cube), labels, alignment=alignment)
    inside = np.flatnonzero((sizes := areas.sum(axis=(1, 2))) > 1e-9)
    assert table["label"].tolist() == inside.tolist()
    assert_allclose(table["n_pixels"], sizes[inside], atol=1e-11)
    assert_allclose(table[NAMES], np.tensordot(areas[inside], cube) / sizes[inside, None], 1e-9)
    whole = np.isclose(sizes, np.bincount(labels.ravel()) * abs(np.linalg.det(linear)))[inside]
    centers = alignment(ndimage.center_of_mass(labels > 0, labels, inside[whole]))
    assert_allclose(table[["row", "column"]][whole], centers, atol=1e-9)


def test_masks_are_read_from_files(tmp_path):
    image, labels = imaged(counts((9, 12))), (300 * scattered((9, 12), 5)).astype("u2")
    tifffile.imwrite(tmp_path / "a.TIF", labels[None].astype(">f4"), compression="zlib")
    Image.fromarray(labels).save(tmp_path / "a.png")
    np.save(tmp_path / "a.npy", labels)
    for name in ("a.TIF", "a.png", "a.npy"):
        assert analysis.cell_table(image, tmp_path / name).equals(
            analysis.cell_table(image, labels)
        )
    Image.new("RGB", (12, 9)).save(tmp_path / "rgb.png")
    np.save(tmp_path / "a_seg.npy", {"masks": labels})
    np.save(tmp_path / "turned.npy", labels.T)
    np.save(tmp_path / "fine.npy", labels.repeat(2, 0))
    (tmp_path / "cut.tif").write_bytes((tmp_path / "a.TIF").read_bytes()[:-9])
    for name, cause in {
        "rgb.png": "not a coloured picture",
        "a_seg.npy": "Cellpose",
        "turned.npy": "transpose",
        "fine.npy": "18 × 12 pixels, but array is 9 × 12.*alignment",
        "cut.tif": "cannot be read",
        "none.png": "No such file",
    }.items():
        with pytest.raises(nm.MassImageError, match=f"{name}.*{cause}"):
            analysis.cell_table(image, tmp_path / name)


def test_a_mask_that_gives_no_cells_is_warned_of():
    image = imaged(counts((1, 5)))
    with pytest.warns(nm.MassImageWarning, match="3 separate pieces all have one label"):
        analysis.cell_table(image, np.array([[True, False, True, False, True]]))
    with pytest.warns(nm.MassImageWarning, match="check its alignment"):
        assert analysis.cell_table(image, np.ones((2, 2)), None, aligned(np.eye(2), (9, 9))).empty


@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_hot_pixels_go_as_in_steinbock_across_blocks_and_never_across_sections(small_tiles, dtype):
    random, ring = np.random.default_rng(0), np.arange(9).reshape(3, 3, 1) != 4
    cubes = [
        (counts((13, 31), n) + (random.random((13, 31, 4)) < 0.03) * random.integers(40, 90, 4))
        for n in range(2)
    ]
    study = nm.combine([imaged(cube.astype(dtype)) for cube in cubes])
    result = analysis.remove_hot_pixels(study)
    for cube, box in zip(cubes, study.sections.values(), strict=True):
        highest = ndimage.maximum_filter(cube, footprint=ring, mode="mirror")
        wanted = np.where(cube - highest > 50, highest, cube)
        assert (wanted != cube).sum() > 10
        assert_array_equal(result.cube()[:, *box.slices], wanted.transpose(2, 0, 1))
        assert_array_equal(result.read("Dy163", region=box), wanted[..., 2])


def test_an_unsampled_pixel_is_no_neighbour():
    values, sampled = [[[90], [0], [99], [7]]], [[True, False, True, True]]
    image = imaged(values, ["a"], [1], sampled=sampled)
    assert analysis.remove_hot_pixels(image).read("a").tolist() == [[90, 0, 7, 7]]


def test_hot_pixels_are_refused_in_profiles_and_doubted_in_noise(sample):
    with pytest.raises(nm.MassImageError, match="save their peaks alone"):
        analysis.remove_hot_pixels(sample)
    with pytest.warns(nm.MassImageWarning, match="cuts into the signal"):
        analysis.remove_hot_pixels(imaged(1000 * counts((30, 30))))


@pytest.mark.parametrize("spill", [0.04, 0.9])
def test_unmixing_is_non_negative_least_squares(spill):
    random = np.random.default_rng(0)
    matrix = np.eye(12) + spill * random.random((12, 12)) * (
        abs(np.subtract(*np.indices((12, 12)))) == 1
    )
    truth = random.lognormal(2, 2, (300, 12)) * (random.random((300, 12)) < 0.4)
    found = (observed := random.poisson(30 * truth @ matrix) / 30).copy()
    unmix(found, np.arange(12), matrix, None)
    assert_allclose(found, [optimize.nnls(matrix.T, y)[0] for y in observed], atol=1e-9)


def test_spillover_comes_out_even_from_channels_that_were_not_asked_for(tmp_path):
    truth, labels = counts((6, 6)) * (counts((6, 6), 1) > 6), np.arange(1, 37).reshape(6, 6)
    image = imaged(np.dstack([truth[..., :3] @ SPILL, truth[..., 3]]))
    (path := tmp_path / "sm.csv").write_text(MATRIX)
    with pytest.warns(nm.MassImageWarning, match="does not have DNA, which were left"):
        table = analysis.cell_table(image, labels, spillover=path)
        some = analysis.cell_table(
            image, labels, ["Dy163 + DNA"], spillover=pd.read_csv(path, index_col=0)
        )
    assert_allclose(table[NAMES], truth.reshape(-1, 4), atol=1e-11)
    assert_allclose(some["Dy163 + DNA"], truth[..., 2:].sum(axis=2).ravel(), atol=1e-11)


def test_another_element_of_the_same_mass_takes_spillover_in_but_gives_none(tmp_path):
    (path := tmp_path / "sm.csv").write_text(MATRIX)
    image = imaged([[[100, 54, 1]]], ["a", "b (Er162)", "c"], MASSES[:3])
    with pytest.warns(nm.MassImageWarning, match=r"no row for b \(Er162\)"):
        table = analysis.cell_table(image, np.ones((1, 1)), spillover=path)
    assert_allclose(table.iloc[0, 6:].tolist(), [100, 50, 0], atol=1e-11)


@pytest.mark.parametrize(
    "text",
    [
        MATRIX.replace('"",', ""),
        "Of Dy161\n\nmetal;161Dy;162Dy;163Dy\n161Dy;100;4;1\n162Dy;2;100;3\n163Dy;;5;100\n",
        "X161Dy\tdy162\tCD8(Dy163Di)\n1\t0,04\t0,01\n0,02\t1\t0,03\nNA\t0,05\t1\n",
        ",Dy161,Dy162,BCKG190,Dy163\nDy161,100%,4%,0,1%\nDy162,2%,100%,0,3%\nDy163,0%,5%,0,100%\n",
    ],
)
def test_a_matrix_is_read_as_people_save_it(tmp_path, text):
    (path := tmp_path / "sm.csv").write_text(text)
    found = read_spillover(path)
    assert found.metals == found.channels == ("Dy161", "Dy162", "Dy163")
    assert_allclose(found.shares, SPILL)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (MATRIX.replace("0.04", "-0.04"), "not its inverse"),
        (MATRIX.replace("0.04", "4"), "percentages with fractions"),
        (MATRIX.replace(",1,0.04", ",0,0.04"), "own column"),
        (MATRIX.replace(",0.03", ""), "line 3.*line up"),
        (MATRIX.replace("0.03", "x"), "line 3.*not a number"),
        (MATRIX.replace("Dy16", "Yb17"), "none of its metals"),
        (",CD3,CD20\nCD3,1,0\nCD20,0,1\n", "by metal"),
    ],
)
def test_a_wrong_matrix_is_refused(tmp_path, text, cause):
    (path := tmp_path / "sm.csv").write_text(text)
    with pytest.raises(nm.MassImageError, match=f"sm.csv.*{cause}"):
        analysis.cell_table(imaged(counts((1, 1))), np.ones((1, 1)), spillover=path)


def test_it_is_saved_as_csv_and_anndata(tmp_path):
    image = imaged(counts((9, 12)), pixel_size_um=(2, 3))
    table = analysis.cell_table(image, scattered((9, 12), 5), ["CD3", "CD3 / DNA"], normalize="tic")
    saved = pd.read_csv(nm.save_table(table, tmp_path / "a.csv"))
    assert list(saved) == [*FACTS, "CD3 / TIC", "CD3 / DNA"]
    assert_allclose(saved.iloc[:, 1:], table.iloc[:, 1:])
    table["kind"], table["score"] = list("xyxyx"), 0.5
    with h5py.File(nm.save_table(table, tmp_path / "a.h5ad")) as file:
        assert_array_equal(file["X"], table[["CD3", "CD3 / DNA"]])
        assert_allclose(file["obsm/spatial"], table[["column", "row"]] * [3, 2])
        assert file["obs/_index"][0] == b"array_1"
        assert list(file["obs"].attrs["column-order"]) == [*FACTS, "kind", "score"]
        assert file["obs/kind/codes"][:].tolist() == [0, 1, 0, 1, 0]
    with pytest.raises(nm.MassImageError, match=r"must end in \.csv or \.xlsx\."):
        nm.save_table(table[["label"]], tmp_path / "b.h5ad")
