"""Smoothed pictures against a Gaussian that is written out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix.engine.smoothing import read_smoothed
from napari_mspix.ions import resolve
from napari_mspix.session import planes
from napari_mspix.work.document import IonImage

RANDOM = np.random.default_rng(0)
CUBE, SAMPLED = RANDOM.poisson(0.7, (15, 22, 2)).astype("u2"), RANDOM.random((15, 22)) < 0.8
WINDOW = nm.Window(9, 11)


def blurred(values, sigma):
    steps = [np.subtract.outer(np.arange(n), np.arange(n)) for n in values.shape]
    down, across = (np.exp(-0.5 * (s / sigma) ** 2) * (abs(s) <= 4 * sigma) for s in steps)
    return down @ (values * SAMPLED) @ across


@pytest.mark.parametrize("ion", ["10 ± 1", "10 ± 1 / 20 ± 1"])
def test_tiles_join_up_and_what_has_no_value_has_no_weight(ion):
    image = nm.MassImage.from_array(CUBE, [10, 20], sampled=SAMPLED)
    window, found = resolve(image, [ion])[0].window, np.zeros(image.shape)
    for tile in nm.Region.whole(image.shape).tiles(4, 7):
        found[tile.slices] = read_smoothed(image, window, None, 1.2, 0, None, tile)
    below = CUBE[..., 1] * SAMPLED if "/" in ion else SAMPLED
    assert_allclose(
        found, np.where(below, blurred(CUBE[..., 0], 1.2) / blurred(below, 1.2), np.nan)
    )


def test_sections_do_not_run_into_each_other():
    study = nm.combine([nm.MassImage.from_array(np.full((6, 6, 1), n), [10]) for n in (1.0, 9.0)])
    found = read_smoothed(study, WINDOW, None, 3, 0, None, nm.Region.whole(study.shape))
    assert_allclose(found, np.where(study.sampled(), study.read(WINDOW), np.nan))


@pytest.mark.parametrize("is_large", [False, True])
def test_a_layer_is_drawn_smoothed_but_its_data_are_exact(monkeypatch, is_large):
    if is_large:
        monkeypatch.setattr("napari_mspix.engine.threads.tiling.OVERVIEW_CELLS", 9)
    image = nm.MassImage.from_array(CUBE, [10, 20], sampled=SAMPLED)
    pyramid = planes.ion_plane(image, IonImage(WINDOW), sigma=1).pyramid
    expected = np.where(SAMPLED, blurred(CUBE[..., 0], 1) / blurred(SAMPLED, 1), np.nan)
    assert_allclose(pyramid.view(0, nm.Region.whole(image.shape)), expected, rtol=1e-6)
    assert_array_equal(pyramid.levels()[0].compute(), CUBE[..., 0] * SAMPLED)
