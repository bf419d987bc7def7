import numpy as np
import pytest

import napari_mspix as nm
from napari_mspix.analysis import find_peaks, fit_mz_correction, fit_tof_calibration, ion_mz
from tests.images import random_cube, write_mspix


def test_the_fit_is_numpys_straight_line_through_the_roots():
    times, mz = np.array([17.92e6, 21.8e6, 27.99e6, 33.8e6]), np.array([23, 39, 73, 114.9])
    calibration = fit_tof_calibration(times, mz)
    expected = np.polyval(np.polyfit(times, np.sqrt(mz), 1), times) ** 2
    np.testing.assert_allclose(calibration(times), expected)
    np.testing.assert_allclose(calibration.residuals, expected - mz, atol=1e-9)
    np.testing.assert_allclose(calibration.residuals_ppm, (expected / mz - 1) * 1e6, atol=1e-4)
    np.testing.assert_allclose(calibration.inverse(expected), times)
    assert isinstance(calibration(2e7), float)


def test_a_correction_undoes_drift():
    true = np.array([23.0, 184.07, 500, 760.585])
    drifted = (1.0004 * np.sqrt(true) - 0.002) ** 2
    correction = fit_mz_correction(drifted[::3], true[::3])
    np.testing.assert_allclose(correction(drifted), true)
    np.testing.assert_allclose(correction.inverse(true), drifted)
    np.testing.assert_allclose(fit_mz_correction([23.023], [23])(true * 1.001), true)


def test_a_time_axis_becomes_mz_with_zero_before_the_ions_set_off(tmp_path):
    cube, _ = random_cube(shape=(3, 4, 6))
    path = write_mspix(tmp_path / "tof.mspix", cube, [0, 5, 10, 20, 30, 40])
    calibration = fit_tof_calibration([20, 40], [4, 36])
    with nm.open(path) as raw:
        image = calibration.apply(raw)
        np.testing.assert_allclose(image.mz, [0, 0, 0, 4, 16, 36], atol=1e-9)
        np.testing.assert_array_equal(image.ion_image(nm.Window(15, 17)), cube[..., 4])
        np.testing.assert_array_equal(calibration.apply(image).mz, image.mz)
        with pytest.raises(nm.MassImageError, match="check their unit"):
            fit_tof_calibration([2e7, 4e7], [4, 36]).apply(raw)


@pytest.mark.parametrize(
    ("times", "mz", "cause"),
    [
        ([1], [23], "two different"),
        ([1, 1], [23, 39], "two different"),
        ([1, 2], [39, 23], "order"),
        ([1, 2, 3], [23, 39], "for each peak"),
        ([1, 2], [-1, 39], "above zero"),
        ([1, np.nan], [23, 39], "finite"),
    ],
)
def test_impossible_points_are_refused(times, mz, cause):
    with pytest.raises(nm.MassImageError, match=cause):
        fit_tof_calibration(times, mz)


@pytest.mark.parametrize("picoseconds", [1, 1e6])
def test_sodium_and_potassium_calibrate_a_real_spectrum(shared_data, picoseconds):
    table = np.loadtxt(shared_data / "mspix/two_grids_tof_spectrum.csv", delimiter=",")
    peaks = find_peaks(nm.Spectrum(table[:, 0] / picoseconds, table[:, 1]))
    times = np.array([peak.mz for peak in peaks])
    wanted = np.array([17.92e6, 21.80e6, 27.99e6, 22.23e6]) / picoseconds
    found = times[np.abs(times - wanted[:, None]).argmin(axis=1)]
    np.testing.assert_allclose(found, wanted, rtol=1e-3)
    assert max(peaks, key=lambda peak: peak.height).mz == found[0]
    calibration = fit_tof_calibration(found[:2], [ion_mz("Na+"), ion_mz("K+")])
    assert calibration(found[2:]) == pytest.approx([73.0, 41.0], abs=0.2)
