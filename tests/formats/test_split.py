"""Studies of one image's ROIs, and what a section did not measure."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.engine import cache
from napari_mspix.formats.study.sections import section_images
from napari_mspix.session.planes import ion_plane
from napari_mspix.work.document import IonImage
from tests.images import random_cube, write_mspix
from tests.points import Points
from tests.studies import Lab

MZ = np.arange(10.0, 130, 10)
CENTROIDS = np.sort(np.random.default_rng(0).uniform(100, 900, 40))
#: The boxes of the first two overlap.
ROIS = {
    "above": nm.Roi.polygon([(0, 0), (0, 7), (5, 0)]),
    "below": nm.Roi.polygon([(6, 1), (1, 8), (6, 8)]),
    "ring": nm.Roi.rectangle((2, 2), (4, 6)) - nm.Roi.pixel(3, 3),
}


def assert_pieces(study, image, plane, window, sampled=True):
    """Compare each section with the pixels of its ROI in a plane of the whole image."""
    assert list(study.sections) == list(ROIS)
    values, seen = study.read(window), study.sampled().compute()
    for name, roi in ROIS.items():
        box, inside = roi.bounds(image.shape), roi.mask(nm.Region.whole(image.shape)) & sampled
        assert_array_equal(seen[study.sections[name].slices], inside[box.slices])
        assert_allclose(values[study.sections[name].slices], (plane * inside)[box.slices])
    assert seen.sum() == study.spectrum().n_pixels


def test_each_section_has_just_its_rois_pixels(tmp_path):
    cube = random_cube(shape=(7, 9, 12))[0]
    with nm.open(write_mspix(tmp_path / "a.mspix", cube, MZ)) as image:
        with nm.split(image, ROIS) as study:
            assert_pieces(study, image, cube[..., 2:5].sum(axis=2), nm.Window(25, 55))
            assert_pieces(pickle.loads(pickle.dumps(study)), image, cube.sum(axis=2), None)
        assert not image.closed


def cached():
    return sum(entry.size for entry in cache.usage())


def test_many_pieces_of_centroids_keep_only_the_channels_that_they_use(tmp_path):
    lab = Lab(n_ions=5, shape=(20, 30))
    path = nm.write(lab.centroids(lab.cube(lab.levels), n_noise=300), tmp_path / "a.imzML")
    rows = {f"row {n}": nm.Roi.rectangle((n, 0), (n, 29)) for n in range(20)}
    with nm.open(path) as image:
        whole, before = image.spectrum(), cached()
        for _ in range(2):  # the second time from the cache
            for name, piece in section_images(nm.split(image, rows)).items():
                own, expected = piece.spectrum(), image.spectrum(rows[name])
                assert_allclose(own.intensity, expected.intensity)
                assert_array_equal(own.presence, expected.presence)
        assert cached() - before < 10 * whole.intensity.nbytes


@pytest.mark.parametrize("is_continuous", [False, True])
def test_pieces_of_an_imzml_are_exact_and_share_one_file_in_saved_work(tmp_path, is_continuous):
    points, window = Points.random(), nm.Window(300, 700)
    path = points.write(tmp_path / "a.imzML")
    if is_continuous:
        with nm.open(path) as image:
            path = nm.write(image, tmp_path / "b.imzML", mode="continuous")
    with nm.open(path) as image:
        study = nm.split(analysis.set_pixel_size(image, 5), ROIS)
        assert_pieces(study, image, points.image(300, 700), window, points.sampled)
        work = analysis.SavedWork(analysis.SavedSource.of(study))
    with analysis.load_work(analysis.save_work(work, tmp_path / "w.mspix.json")).open() as again:
        assert_pieces(again, image, points.image(300, 700), window, points.sampled)
        assert again.pixel_size_um == (5, 5)
        (file,) = {member.image.source.base.base for member in again.source.members}
    assert file.closed


def test_a_study_is_split_by_labels_that_may_then_change():
    cubes = [random_cube(seed, (6, 6, 12))[0] for seed in (0, 1)]
    study = nm.combine(
        {name: nm.MassImage.from_array(c, MZ) for name, c in zip("ab", cubes, strict=True)}
    )
    labels = np.zeros(study.shape, int)
    labels[study.sections["b"].slices] = np.tril(np.full((6, 6), 7))
    labels[5] = 2  # across both
    expected = analysis.roi_table(study, labels, ["30 ± 11"]).groupby("roi")["sum"].sum()
    pieces = nm.split(study, labels)
    labels[:] = 0
    found = analysis.roi_table(pieces, None, ["30 ± 11"])
    assert dict(zip(found["section"], found["sum"], strict=True)) == expected.to_dict()


@pytest.mark.parametrize(
    ("rois", "cause"), [({}, "no ROI"), ({"far": nm.Roi.pixel(50, 50)}, "far: .* none")]
)
def test_no_pixels_make_no_section(rois, cause):
    with pytest.raises(nm.MassImageError, match=cause):
        nm.split(nm.MassImage.from_array(np.ones((3, 3, 2))), rois)


def quiet_study(**sections):
    with warnings.catch_warnings(action="ignore"):
        return nm.combine(sections)


def test_a_channel_that_a_section_lacks_has_no_value_there_and_is_not_tested(tmp_path):
    random, names = np.random.default_rng(0), ["CD3", "CD4", "CD8"]
    sections = {
        name: nm.MassImage.from_array(random.poisson(50, (4, 4, n)), names=names[:n])
        for name, n in zip("abcd", (2, 2, 3, 3), strict=True)
    }
    study = quiet_study(**sections)
    with nm.open(nm.write(study, tmp_path / "study.mspix")) as written:
        for image in (written, study):
            with pytest.warns(nm.MassImageWarning, match=r"no value .*\(CD8, CD4 \+ CD8\)"):
                table = analysis.roi_table(image, None, ["CD3", "CD8", "CD4 + CD8"])
            lacks = table["section"].isin(["a", "b"]) & (table["name"] != "CD3")
            for column in ("mean", "sum", "detected"):
                assert_array_equal(table[column].isna(), lacks)
    with pytest.warns(nm.MassImageWarning):
        tests = analysis.compare_groups(table, dict(zip("abcd", "xxyy", strict=True)))
    assert (
        tests["p"].isna().tolist()
        == tests["log2_fold_change"].isna().tolist()
        == [False, True, True]
    )
    shown = ion_plane(study, IonImage("CD8")).pyramid.values(0)
    assert [np.isnan(shown[box.slices]).all() for box in study.sections.values()] == [1, 1, 0, 0]
    text = nm.save_table(table, tmp_path / "table.csv").read_text("utf-8")
    assert "differ in channels" in text
    assert "not measured" in text


@pytest.mark.parametrize(
    ("mz", "kept", "is_measured"),
    [
        (np.linspace(100, 101, 201), 190, False),
        (CENTROIDS, 25, False),
        (np.append(CENTROIDS[:39], 1200), 39, True),
    ],
    ids=["a shorter profile", "a shorter range of centroids", "one ion fewer"],
)
def test_beyond_a_sections_range_is_no_value_but_one_absent_ion_is_zero(mz, kept, is_measured):
    short, whole = (nm.MassImage.from_array(np.ones((2, 2, n)), mz[:n]) for n in (kept, len(mz)))
    study = quiet_study(a=short, b=whole)
    moved = analysis.Calibration("mz", [mz[1]], [mz[1] / 2]).apply(study)
    for image, scale in ((study, 1), (moved, 0.5)):
        off = 1 if short.source.info.is_profile else 1 + 2e-6  # of the last ion that it has
        windows = [nm.Window.around(scale * off * at, ppm=5) for at in mz[[kept - 1, -1]]]
        with warnings.catch_warnings(action="ignore"):
            means = analysis.roi_table(image, None, windows)["mean"]
        assert_array_equal(means, [1, 0 if is_measured else np.nan, 1, 1])


def test_too_many_rois_are_not_blamed_on_the_file(monkeypatch):
    monkeypatch.setattr("napari_mspix.formats.study.sections.MAX_PIECES", 2)
    image = nm.MassImage.from_array(np.ones((2, 3, 1)), [1.0])
    with pytest.raises(nm.MassImageError, match=r"3 ROIs .* limit of 2; join those"):
        nm.split(image, np.array([[1, 2, 3]] * 2))
