from pathlib import Path

import numpy as np
import pytest

import napari_mspix as nm
from napari_mspix.formats.shared.spectra import AxisBuilder, bins, builder, fit_grid

PATH = Path("run.mzML")
SAMPLINGS = {
    "quadrupole": np.arange(100, 900, 0.1),
    "time of flight": np.linspace(10, 30, 20_000) ** 2,
    "orbitrap": np.linspace(0.1, 0.035, 30_000) ** -2,
}


def build(spectra, bin_ppm=None, centroid=None):
    accumulator = AxisBuilder(PATH, bin_ppm)
    for mz in spectra:
        accumulator.add(mz)
    return accumulator.finish(centroid)


@pytest.mark.parametrize("seed", range(8))
def test_an_exact_axis_gives_each_value_its_own_channel(seed):
    random = np.random.default_rng(seed)
    pool = np.concatenate([random.lognormal(5, seed, 4**seed // 8), [-3, 0, -0.0, 7][: seed + 1]])
    spectra = [random.choice(pool, 300) for _ in range(9)]
    shared, everything = build(spectra), np.concatenate(spectra)
    np.testing.assert_array_equal(shared.axis.values, np.unique(everything))
    np.testing.assert_array_equal(shared.axis.values[shared.channels(everything)], everything)
    assert shared.metadata == {}


def test_the_axis_is_exact_up_to_a_million_values():
    values = np.random.default_rng(0).uniform(100, 200, 10**6 + 1)
    assert len(build([values[1:], values[1:]]).axis) == 10**6
    assert build([values]).own_mz


@pytest.mark.parametrize("count", [90, 5000])
@pytest.mark.parametrize("ppm", [None, 30])
def test_no_centroid_moves_more_than_half_a_bin(few_exact, count, ppm):
    mz = np.random.default_rng(0).uniform(100, 1000, count)
    shared = build([mz], ppm, centroid=True)
    width = ppm or (4 if count > 100 else 0)
    moved = np.abs(shared.axis.values[shared.channels(mz)] / mz - 1).max() * 1e6
    assert 0.49 * width <= moved <= 0.501 * width
    assert f"bins {width} ppm wide" in shared.binning if width else shared.binning is None
    assert shared.own_mz == (width == 4)


@pytest.mark.parametrize(("scatter", "width"), [(0.1, 0.125), (0.7, 1), (1.5, 2), (9, 4)])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_bins_for_drawing_follow_the_scatter(monkeypatch, scatter, width, dtype):
    monkeypatch.setattr(builder, "MAX_EXACT", 5000)
    random = np.random.default_rng(0)
    ions = random.uniform(100, 1000, 300)
    spectra = [
        np.append(ions * random.normal(1, scatter * 1e-6, 300), random.uniform(100, 1000, 99))
        for _ in range(60)
    ]
    assert f"bins {width} ppm" in build([mz.astype(dtype) for mz in spectra], centroid=True).binning


def test_bins_are_widened_rather_than_too_many(few_exact, monkeypatch):
    monkeypatch.setattr(bins, "_MAX_BINS", 500)
    mz = np.random.default_rng(0).uniform(100, 101, 9000)
    shared = build([mz], centroid=True)
    assert (250 < len(shared.axis) <= 500, "32 ppm" in shared.binning) == (True, True)
    assert np.abs(shared.axis.values[shared.channels(mz)] / mz - 1).max() < 16.01e-6


@pytest.mark.parametrize("sampling", SAMPLINGS)
@pytest.mark.parametrize("drift_ppm", [0.1, 20])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_flat_profile_stays_flat(few_exact, sampling, drift_ppm, dtype):
    drifts = np.random.default_rng(0).normal(1, drift_ppm * 1e-6, 40)
    spectra = [(SAMPLINGS[sampling] * drift).astype(dtype) for drift in drifts]
    shared = build(spectra)
    mean = np.bincount(shared.channels(np.concatenate(spectra)))[8:-8] / len(spectra)
    assert np.abs(mean - 1).max() <= 0.11
    assert not shared.axis.is_centroid
    assert "sampling" in shared.binning


def test_a_profile_without_its_zeros_gets_a_bin_for_each_point(few_exact):
    random, full = np.random.default_rng(0), SAMPLINGS["time of flight"]
    kept = [np.repeat(random.random(len(full) // 20) < 0.2, 20) for _ in range(40)]
    shared = build([full[keep] * random.normal(1, 1e-6) for keep in kept], centroid=False)
    np.testing.assert_allclose(shared.axis.values, full, rtol=5e-6)


@pytest.mark.parametrize("width", [0, -1, float("nan"), "5", True])
def test_an_unusable_width_is_refused(width):
    with pytest.raises(nm.MassImageError, match="bin_ppm"):
        AxisBuilder(PATH, width)


@pytest.mark.parametrize(
    ("mz", "ppm", "cause"),
    [
        ([1, np.nan], None, "finite"),
        ([], None, "empty"),
        (np.arange(1, 2e3), 0.001, "raise bin_ppm"),
    ],
)
def test_values_that_make_no_axis_are_refused(few_exact, mz, ppm, cause):
    with pytest.raises(nm.MassImageError, match=f"run.mzML.*{cause}"):
        build([np.array(mz, float)], ppm)


@pytest.mark.parametrize(
    ("y", "x", "declared", "shape", "origin"),
    [
        ([0, 2], [0, 2], (3, 3), (3, 3), (0, 0)),
        ([2, 3], [2, 4], (4, 4), (4, 4), (1, 1)),
        ([7000, 7001], [5000, 5001], (2, 2), (2, 2), (7000, 5000)),
        ([7000, 7001], [5000, 5001], (7001, 5001), (2, 2), (7000, 5000)),
        ([3, 56], [2, 74], (21, 27), (54, 73), (3, 2)),
        ([-4, 1], [1, 2], (9, 9), (6, 2), (-4, 1)),
        ([2, 3], [1, 2], None, (2, 2), (2, 1)),
    ],
)
def test_positions_find_their_grid(y, x, declared, shape, origin):
    grid = fit_grid(PATH, np.array(y), np.array(x), declared)
    assert (grid.shape, grid.origin) == (shape, origin)
