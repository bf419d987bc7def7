import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from sklearn.metrics import adjusted_rand_score

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.analysis import features
from napari_mspix.analysis.features import Features

MZ = np.arange(100.0, 106)
WINDOWS = [nm.Window.around(mz, da=0.1) for mz in MZ]
TRUTH = (np.arange(30)[:, None] > 17) * 2 + (np.arange(24) > 9) * (np.arange(30)[:, None] <= 17)


def noisy():
    """Three regions, each with more of one ion, in noise."""
    cube = np.random.default_rng(0).normal(10, 1, (*TRUTH.shape, len(MZ)))
    return cube + 4 * (TRUTH[..., None] == np.arange(len(MZ)))


def test_neighbours_are_weighted_and_never_lie_beyond_a_gap_or_in_another_section(small_tiles):
    random = np.random.default_rng(0)
    cubes, sampled = random.random((2, 7, 8, len(MZ))), random.random((2, 7, 8)) < 0.7
    study = nm.combine(
        [nm.MassImage.from_array(c, MZ, sampled=s) for c, s in zip(cubes, sampled, strict=True)]
    )
    features, found = (
        Features(study, tuple(WINDOWS), None, None, 0, radius=9),
        np.zeros((*study.shape, 6)),
    )
    for tile in nm.Region.whole(study.shape).tiles(5, 6):
        _, means, valid = features.neighbourhood(tile, np.asarray)
        found[tile.slices][valid] = means
    for cube, mask, region in zip(cubes, sampled, study.sections.values(), strict=True):
        pieces = ndimage.label(mask)[0]
        for pixel in np.argwhere(mask):
            near = np.argwhere(pieces == pieces[*pixel])
            weights = np.exp(-((near - pixel) ** 2).sum(axis=1) / (2 * (19 / 4) ** 2))
            assert_allclose(found[region.slices][*pixel], np.average(cube[*near.T], 0, weights))


def test_sections_that_touch_are_still_apart():
    sections = [
        {"name": n, "region": [0, 2, 2 * k, 2 * k + 2], "pixel_size_um": None, "channels": 1}
        for k, n in enumerate("ab")
    ]
    facts = {"study_sections": {"channels": 1, "sections": sections}}
    image = nm.MassImage.from_array(
        np.tile([1.0, 1, 5, 5], (2, 1))[..., None], MZ[:1], metadata=facts
    )
    features = Features(image, (WINDOWS[0],), None, None, 0, radius=1)
    assert_allclose(
        features.neighbourhood(nm.Region(0, 2, 0, 4), np.asarray)[1].ravel(), [1, 1, 5, 5] * 2
    )


def test_segments_hang_together_and_name_their_markers(small_tiles):
    image, names = nm.MassImage.from_array(cube := noisy(), MZ), "abcdef"
    targets = [analysis.Target(mz, name, da=0.1) for mz, name in zip(MZ, names, strict=True)]
    found = analysis.shrunken_centroids(image, targets[::-1], 6, radius=2, shrinkage=3)
    labels = found.labels().compute()
    assert found.n_segments == 3
    assert adjusted_rand_score(TRUTH.ravel(), labels.ravel()) > 0.9
    assert found.markers.query("t > 0")[["segment", "name"]].to_numpy().tolist() == [
        [1, "c"],
        [2, "b"],
        [3, "a"],
    ]

    means = np.array([cube[labels == k].mean(axis=0) for k in (1, 2, 3)])
    pooled = np.sqrt(((cube - means[labels - 1]) ** 2).sum(axis=(0, 1)) / (labels.size - 3))
    t = (means[0] - cube.mean(axis=(0, 1))) / (pooled + np.median(pooled))
    t /= np.sqrt(1 / (labels == 1).sum() - 1 / labels.size)
    assert found.markers["t"][0] == pytest.approx(t[2] - 3)
    assert_allclose(found.means, means)


def test_a_sample_stands_for_all_and_labels_need_not_be_kept(monkeypatch, small_tiles):
    image = nm.MassImage.from_array(noisy(), MZ)
    whole = analysis.shrunken_centroids(image, WINDOWS, 3, 2, 3)
    monkeypatch.setattr("napari_mspix.analysis.decomposition.segments.KEPT_CELLS", 0)
    assert_array_equal(
        analysis.shrunken_centroids(image, WINDOWS, 3, 2, 3).labels(), whole.labels()
    )
    monkeypatch.setattr(features, "SAMPLE_CELLS", 240)
    part = analysis.shrunken_centroids(image, WINDOWS, 3, 2, 3)
    assert part.markers["t"].max() == pytest.approx(whole.markers["t"].max(), rel=0.25)


def test_too_much_shrinkage_is_warned_of_and_results_can_be_stored(tmp_path):
    image = nm.MassImage.from_array(noisy(), MZ)
    with pytest.warns(nm.MassImageWarning, match="only one segment"):
        found = analysis.shrunken_centroids(image, WINDOWS, 3, shrinkage=1000)
    assert (found.labels().compute() == 1).all()
    assert found.markers.empty
    assert analysis.save_analysis(found, tmp_path / "a.h5").exists()


@pytest.mark.parametrize("seed", range(5))
def test_the_bladder_agrees_with_cardinal(shared_data, seed):
    theirs = np.load(shared_data / "study" / "bladder_cardinal_segments.npy")
    with nm.open(shared_data / "study" / "bladder.h5") as image:
        windows = [nm.Window(mz, mz) for mz in image.mz]
        ours = analysis.shrunken_centroids(image, windows, 10, 2, 24, seed=seed).labels().compute()
    assert adjusted_rand_score(theirs.ravel(), ours.ravel()) > 0.8
