"""Axes of flight time: recognising and declaring them, and their first calibration."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.ions import true_mz
from napari_mspix.model.mz.axis import looks_like_times
from napari_mspix.processing.light_ions import first_calibration
from napari_mspix.session import correcting, flight_times, ions
from napari_mspix.work import storage
from tests.cli.test_commands import run
from tests.images import write_mspix
from tests.plugin.players import Desk

SALTS = "H+ C+ CH2+ CH3+ Na+ C2H3+ C2H5+ K+ C3H5+ C3H7+ C4H7+ C4H9+ In+"
SPECTRA = {
    "salts": (SALTS, [3, 1, 1, 2, 60, 5, 6, 40, 7, 6, 4, 4, 9]),
    "polymer": (
        "H+ CH3+ C2H3+ C2H5+ C3H3+ C3H5+ C3H7+ C4H5+ C4H7+ C4H9+ C5H7+ C5H9+ C7H7+",
        [2, 2, 8, 9, 6, 20, 15, 4, 18, 9, 4, 7, 3],
    ),
    "negative": (
        "H- C- CH- CH2- O- OH- F- C2- C2H- CN- S- Cl- CNO- PO2- PO3-",
        [30, 9, 20, 3, 25, 14, 2, 6, 12, 18, 2, 5, 7, 3, 4],
    ),
}


def flight(mz):
    return 5.1 + 2.67 * np.sqrt(mz)


def counts(times, masses, heights, seed=0, shape=()):
    """Return counts on a background, for times in µs, with peaks 30 ns wide that lean late."""
    offsets = (times[:, None] - flight(np.array(masses))) / 0.013
    expected = np.exp(-(offsets**2) / np.where(offsets > 0, 2.6, 2)) @ np.array(heights) * 30 + 2
    return np.random.default_rng(seed).poisson(expected, (*shape, len(times))).astype(np.uint16)


def salty(path, times, unit=1.0):
    names, heights = SPECTRA["salts"]
    cube = counts(times, [true_mz(name) for name in names.split()], heights, shape=(2, 3))
    return write_mspix(path, cube, unit * times)


def peaks_of(times, intensity):
    return analysis.find_peaks(nm.Spectrum(times, intensity, axis=nm.Axis(times, "time")))


@pytest.mark.parametrize(
    ("values", "is_time"),
    [
        (np.arange(-1, 36000) * 0.001563, True),
        (np.arange(36000) * 1.563, True),
        (np.delete(np.arange(4000, 36000) * 1563.0, np.s_[::7]), True),
        (np.arange(36000) * 0.001563, False),
        (np.arange(100_000.0), False),
        (np.arange(2000, 20000, 0.5), False),
        (np.arange(1, 2000, 0.01), False),
        (np.linspace(1, 200, 30000) ** 2, False),
    ],
    ids=["early µs", "ns", "ps", "µs", "numbers", "proteins", "a profile", "a linear analyser"],
)
def test_times_are_recognised_only_where_the_values_show_it(values, is_time):
    assert looks_like_times(values) == is_time


def test_an_axis_can_be_declared_either_way_and_stays_so_when_written(tmp_path):
    times = np.arange(0, 36, 0.004)
    plain, clear = (salty(tmp_path / f"{n}.mspix", times, unit) for n, unit in enumerate((1, 1e6)))
    for path, usual, other in ((plain, "mz", "time"), (clear, "time", "mz")):
        with nm.open(path) as image, nm.open(path, axis=other) as declared:
            assert (image.axis.kind, declared.axis.kind) == (usual, other)
            assert_array_equal(image.spectrum().intensity, declared.spectrum().intensity)
            with nm.open(nm.write(declared, tmp_path / "again.mspix", overwrite=True)) as again:
                assert again.axis.kind == other
    assert "flight time" in run(f"info {plain} --axis time").stdout


def test_a_calibrated_file_can_be_opened_on_its_times_but_names_cannot(tmp_path):
    with nm.open(salty(tmp_path / "a.mspix", times := np.arange(6, 36, 0.004)), axis="time") as raw:
        fit = analysis.fit_tof_calibration(flight(np.array([1, 100])), [1, 100])
        path = nm.write(fit.apply(raw), tmp_path / "b.mspix")
    with nm.open(path, axis="time") as image:
        assert_array_equal(image.mz, times)
    named = nm.MassImage.from_array(np.ones((2, 2, 2)), [23, 39], names=["Na", "K"])
    with pytest.raises(nm.MassImageError, match=r"c\.mspix: its channels have names"):
        nm.open(nm.write(named, tmp_path / "c.mspix"), axis="time")


@pytest.mark.parametrize("kind", SPECTRA)
def test_the_first_calibration_names_the_true_ions(kind):
    (names, heights), times = SPECTRA[kind], np.arange(0, 36, 0.002)
    intensity = counts(times, [true_mz(name) for name in names.split()], heights)
    fit = first_calibration(peaks_of(times, intensity))
    assert set(fit.names) <= set(names.split())
    assert fit(flight(114.9)) == pytest.approx(114.9, abs=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_peaks_at_random_masses_get_no_calibration(seed):
    random, times = np.random.default_rng(seed), np.arange(0, 36, 0.004)
    intensity = counts(times, random.uniform(1, 130, 40), random.lognormal(2, 1, 40))
    assert first_calibration(peaks_of(times, intensity)) is None
    assert first_calibration([]) is None


def test_the_real_spectrum_has_the_same_peaks_in_any_unit_and_indium_in_place(
    shared_data, tmp_path
):
    table = np.loadtxt(shared_data / "mspix/two_grids_tof_spectrum.csv", delimiter=",")
    found = []
    for unit in (1, 1e3, 1e6):
        cube = table[None, None, :, 1].astype(np.uint32)
        with nm.open(write_mspix(tmp_path / f"{unit}.mspix", cube, table[:, 0] / unit)) as image:
            peaks = analysis.find_peaks(image.spectrum())
        found.append([unit * peak.mz for peak in peaks])
        assert first_calibration(peaks)(33_832_900 / unit) == pytest.approx(114.9, abs=0.1)
    assert_allclose(found[1:], found[:1] * 2, rtol=1e-9)


def test_a_large_correction_warns_and_old_work_with_one_still_opens(tmp_path):
    with pytest.warns(nm.MassImageWarning, match="Is the axis flight time"):
        fit = analysis.fit_mz_correction([17_922.3, 21_808.5], ["Na+", "K+"])
    path = salty(tmp_path / "a.mspix", np.arange(0, 36, 0.0041), 1e3)
    with nm.open(path) as image, pytest.warns(nm.MassImageWarning, match="calibrate it anew"):
        assert_array_equal(fit.apply(image).mz, fit(image.mz))


@pytest.mark.parametrize("is_time", [True, False])
def test_the_window_asks_before_a_large_correction(tmp_path, is_time):
    desk = Desk()
    desk.open(salty(tmp_path / "a.mspix", np.arange(0, 36, 0.004)))
    desk.finish()
    for name in ("Na+", "K+"):
        ions.select(desk.space.current, nm.Window.around(flight(true_mz(name)), da=0.03))
        correcting.add_known_peak(desk.space.current, name)
    flight_times.apply(desk.space, desk.space.current)
    assert desk.space.current.document.calibration is None
    desk.space.current.answer_objection(is_time)
    desk.finish()
    document = desk.space.current.document
    assert document.calibration.kind == ("tof" if is_time else "mz")
    assert (abs(document.calibration(flight(114.9)) - 114.9) < 0.1) == is_time
    storage.write_work(desk.space.work(), path := tmp_path / "a.mspix.json", False)
    with analysis.load_work(path).open() as again:
        assert_array_equal(again.mz, desk.space.current.image.mz)
    for _ in range(1 + is_time):
        desk.space.undo()
        desk.finish()
    assert (desk.space.current.image.axis.kind, desk.space.current.image.mz[1]) == ("mz", 0.004)
    desk.close_all()
    assert not desk.told
