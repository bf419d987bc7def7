import numpy as np
import pytest

from napari_mspix.plugin.widgets.envelope import apex, envelope, tallest


@pytest.mark.parametrize("sticks", [False, True])
@pytest.mark.parametrize("view", [(0, 1100), (100, 101), (999.9, 1000.1)])
def test_no_peak_is_lost_or_moved_on_an_uneven_axis_of_two_million_channels(sticks, view):
    mz = np.concatenate([np.linspace(1, 200, 1_999_000), np.linspace(200.5, 1000, 1000)])
    intensity = np.random.default_rng(0).random(len(mz))
    peaks = {0: 50, 997_000: 70, 1_999_500: 90, len(mz) - 1: 30}
    intensity[list(peaks)] = list(peaks.values())
    (low, high), columns = view, 800
    x, y = envelope(mz, intensity, low, high, columns, sticks)
    assert len(x) <= 8 * columns
    visible = {c: h for c, h in peaks.items() if low <= mz[c] <= high}
    assert visible
    for channel, height in visible.items():
        assert np.abs(x[y == height] - mz[channel]).max() <= (high - low) / columns / 2
        assert apex(mz, intensity, x[y == height][0], (high - low) / columns) == channel
    labelled = tallest(x, y, low, high, (high - low) / 20, len(visible))
    assert y[labelled].tolist() == sorted(visible.values(), reverse=True)


def test_the_flank_of_a_wide_peak_gets_no_label():
    x = np.linspace(-5, 5, 1001)
    y = np.exp(-(x**2)) + np.exp(-((x - 5.2) ** 2)) / 2
    assert x[tallest(x, y, -4.5, 4.5, 0.4, 12)].tolist() == [0]
