"""Finding tissue, on simulated slides whose masks are known and on public sections."""

import gc
import weakref

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.analysis.tissue import planes, scores
from napari_mspix.analysis.tissue.pieces import label_pieces, piece_rois, tissue_mask
from napari_mspix.analysis.tissue.scores import score_tissue
from napari_mspix.formats.sample import sample_regions
from tests.analysis.slides import BLOB, SHAPE, box, cases, disc, microarray, slide, spectra
from tests.images import write_mspix

CASES, EVEN = cases(0), spectra(0)
TWO = disc(40, 28, 20) | disc(38, 80, 18)


def found(image, **options):
    """Return the pieces as labels."""
    labels = np.zeros(image.shape, int)
    for number, roi in enumerate(analysis.find_tissue(image, **options).values(), start=1):
        labels[roi.mask(nm.Region.whole(image.shape))] = number
    return labels


def dice(first, second):
    first, second = (ndimage.binary_fill_holes(mask) for mask in (first, second))
    return 2 * (first & second).sum() / (first.sum() + second.sum())


@pytest.mark.parametrize("name", CASES)
def test_the_defaults_find_the_tissue_without_a_warning(name):
    labels, table, options = CASES[name]
    pieces = found(slide(labels, table, **options))
    assert pieces.max() == ndimage.label(labels)[1]
    assert ((pieces > 0) != (labels > 0)).sum() <= (200 if name.startswith("sparse") else 3)


@pytest.mark.parametrize("tilt", [-6, 3])
def test_a_tilted_microarray_with_gaps_is_numbered_row_by_row(tilt):
    cores = microarray(1, tilt)
    image = slide(np.where(cores, 1 + cores % 3, 0), spectra(1, 3))
    np.testing.assert_array_equal(found(image), cores)


def test_six_staggered_sections_are_numbered_row_by_row():
    places = [(24, 20), (17, 55), (22, 90), (57, 18), (63, 52), (55, 88)]
    labels = sum(n * disc(*place, 10 + n % 3) for n, place in enumerate(places, start=1))
    image = slide(np.where(labels, 1 + labels // 4, 0), EVEN)
    np.testing.assert_array_equal(found(image), labels)
    assert list(analysis.find_tissue(image)) == [f"Tissue {n}" for n in range(1, 7)]


def test_pieces_one_pixel_apart_stay_apart():
    labels = box(20, 60, 20, 50) + 2 * box(20, 60, 51, 80)
    np.testing.assert_array_equal(found(slide(labels, EVEN)), labels)


def test_specks_and_pinholes_go_but_small_cores_stay():
    tissue = box(5, 75, 5, 80) | disc(20, 95, 3) | disc(50, 95, 4)
    flawed = tissue ^ box(70, 73, 90, 93) ^ box(5, 6, 100, 101) ^ box(30, 32, 30, 31)
    np.testing.assert_array_equal(found(slide(flawed, EVEN)) > 0, tissue)


def test_a_bright_piece_that_fades_out_is_found():
    fading = np.exp(-np.hypot(*np.ogrid[-40:40, -52:58]) / 8)
    pieces = found(slide(np.ones(SHAPE), EVEN, counts=1e5, gain=fading + 0.002, scatter=0.02))
    assert pieces.max() == 1
    assert pieces[disc(40, 52, 15)].all()
    assert not pieces[~disc(40, 52, 45)].any()


def test_scattered_spots_are_no_specks():
    spots = (np.indices(SHAPE) % 8 == 0).all(axis=0) | box(0, 3, 0, 3)
    np.testing.assert_array_equal(found(slide(spots, EVEN, sampled=spots)) > 0, spots)


def test_counted_ions_on_a_profile_axis_give_the_section(sample):
    assert ((found(sample) > 0) != (sample_regions() > 0)).sum() < 30


def test_every_sampled_pixel_of_the_sample_study_is_tissue():
    study = nm.sample_study()
    assert list(analysis.find_tissue(study)) == list(study.sections)
    np.testing.assert_array_equal(found(study) > 0, study.sampled())


def test_each_section_of_a_study_is_judged_by_itself_and_names_its_pieces():
    plain, empty = slide(np.ones(SHAPE), EVEN), slide(np.zeros(SHAPE), EVEN * 0)
    study = nm.combine({"a": slide(TWO, spectra(2, 8)), "b": empty, "c": plain})
    rois = analysis.find_tissue(study)
    assert list(rois) == ["a.1", "a.2", "c"]
    np.testing.assert_array_equal((rois["a.1"] | rois["a.2"]).mask(study.sections["a"]), TWO)
    assert analysis.find_tissue(study, invert=True)["c"].extent(study.shape) == study.sections["c"]
    assert list(analysis.find_tissue(nm.combine({"only": plain}))) == ["only"]


def test_sections_that_touch_are_never_joined():
    sections = {"a": nm.Region(0, 4, 0, 5), "b": nm.Region(0, 4, 5, 12)}
    labels, names = label_pieces(np.ones((2, 6), bool), sections, 1)
    assert (names, labels.dtype, labels[0].tolist()) == (["a", "b"], "u1", [1, 1, 1, 2, 2, 2])


@pytest.mark.parametrize("shape", [(1, 1), (3, 3), (1, 60), (60, 1)])
def test_a_tiny_image_is_all_tissue(shape):
    assert (found(slide(np.ones(shape), EVEN)) == 1).all()


def test_an_image_without_signal_has_no_tissue():
    assert analysis.find_tissue(nm.MassImage.from_array(np.zeros((9, 9, 300)))) == {}
    assert analysis.find_tissue(slide(BLOB, EVEN, sampled=np.zeros(SHAPE, bool))) == {}


@pytest.mark.parametrize("labels", [BLOB * 1, np.ones(SHAPE)], ids=["background", "none"])
def test_a_lower_threshold_takes_in_more(labels):
    scored = score_tissue(slide(labels, EVEN, gain=np.linspace(0.4, 1.6, SHAPE[1])))
    areas = [tissue_mask(scored, threshold).sum() for threshold in (0, 0.5, 0.9, 1)]
    assert areas[0] == labels.size
    assert areas[1] == labels.sum() > areas[2] > areas[3]
    with pytest.raises(nm.MassImageError, match="threshold must be a number from 0 to 1"):
        analysis.find_tissue(slide(labels, EVEN), threshold=50)


def test_invert_gives_the_background():
    np.testing.assert_array_equal(found(slide(BLOB, EVEN), invert=True) > 0, ~BLOB)


def test_a_doubtful_background_is_kept_with_a_warning_whose_way_out_works():
    image = slide(BLOB, [np.full(20, 0.02), np.full(20, 0.06)], scatter=0.03)
    with pytest.warns(nm.MassImageWarning, match="threshold to 0.75"):
        assert found(image).all()
    np.testing.assert_array_equal(found(image, threshold=0.75) > 0, BLOB)


def test_a_large_image_is_scored_in_cells_from_a_sample_of_its_tiles(monkeypatch):
    monkeypatch.setattr(scores, "MAX_CELLS", 3000)
    monkeypatch.setattr(planes, "_SAMPLE_VALUES", 2**16)
    monkeypatch.setattr(
        planes, "small_tiles", lambda *_: list(nm.Region(0, 40, 0, 55).tiles(2, 55))
    )
    image = slide(BLOB, EVEN)
    assert score_tissue(image).level == 1
    assert dice(found(image), BLOB) > 0.96


def test_the_rois_of_cells_are_their_pixels_inside_the_image():
    labels = np.random.default_rng(0).choice([0, 1, 3], (5, 6))
    pixels, rois = np.kron(labels, np.ones((4, 4)))[:18, :21], piece_rois(labels, 2, (18, 21))
    assert list(rois) == [1, 3]
    for label, roi in rois.items():
        mask = roi.mask(nm.Region(0, 20, 0, 24))
        np.testing.assert_array_equal(mask, np.pad(pixels == label, ((0, 2), (0, 3))))


def test_scores_are_cached_and_do_not_hold_the_image(tmp_path, monkeypatch):
    cube = slide(BLOB, EVEN).cube().compute().transpose(1, 2, 0).astype("u2")
    write_mspix(tmp_path / "a.mspix", cube, 100.0 + 7 * np.arange(40))
    with nm.open(tmp_path / "a.mspix") as image:
        first, held = score_tissue(image, (fractions := []).append), weakref.ref(image)
    del image
    gc.collect(1)
    assert held() is None
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1
    monkeypatch.setattr(scores, "read_planes", None)
    with nm.open(tmp_path / "a.mspix") as image:
        np.testing.assert_array_equal(score_tissue(image).values, first.values)


def test_the_prostates_agree_with_their_authors_masks(shared_data):
    with np.load(shared_data / "zinc" / "tissue_masks.npz") as masks:
        assert len(masks) == 12
        for name, mask in masks.items():
            with nm.open(shared_data / "zinc" / f"{name}.h5") as image:
                assert dice(found(image), mask) > 0.95, name


def test_the_lung_is_one_piece_that_agrees_with_its_drawn_outline(shared_data):
    with pytest.warns(nm.MassImageWarning):
        image = nm.open(shared_data / "standards" / "tissue.raw", width=283)
    with image:
        pieces = found(image)
    assert pieces.max() == 1
    assert dice(pieces, tifffile.imread(shared_data / "standards" / "tissue_mask.tiff")) > 0.95


def test_the_bladder_is_one_piece_without_its_lumen(shared_data):
    with nm.open(shared_data / "study" / "bladder.h5") as image:
        pieces = found(image)
    assert pieces.max() == 1
    assert 0.55 < pieces.mean() < 0.68
    assert (pieces[5, 5], pieces[115, 102], pieces[40, 130]) == (0, 0, 1)
