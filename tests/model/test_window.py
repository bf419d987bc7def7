import numpy as np
import pytest

from napari_mspix import Axis, MassImageError, Window


def test_both_ends_are_included_and_equal_channels_go_together():
    axis = Axis(np.array([1, 2, 2, 3, 4]))
    assert axis.channels(Window(2, 3)) == range(1, 4)
    assert not axis.channels(Window(2.1, 2.9))
    assert axis.channels(Window(-np.inf, np.inf)) == range(5)


def test_around_takes_a_half_width():
    assert Window.around(500, ppm=10) == Window(499.995, 500.005)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Window(2, 1),
        lambda: Window(np.nan, 1),
        lambda: Window(None, 1),
        lambda: Window.around(5),
        lambda: Window.around(5, da=1, ppm=1),
        lambda: Window.around(5, da=-1),
    ],
)
def test_nonsense_is_refused(make):
    with pytest.raises(MassImageError, match="window"):
        make()


def test_profiles_and_centroids_are_told_apart_by_their_spacing():
    assert not Axis(np.linspace(1, 30, 5000) ** 2).is_centroid
    assert Axis(np.sort(np.random.default_rng(0).uniform(100, 900, 5000))).is_centroid
    assert Axis(np.arange(200)).is_centroid
