"""TOFWERK's ICP-TOF runs and FIB-SIMS stacks."""

import zlib

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.model.errors import recorded_warnings
from tests.damage import assert_survives_damage
from tests.formats.instruments import tofdaq
from tests.formats.instruments.test_iontof import drifting, moved_sum
from tests.formats.laser.runs import Run
from tests.images import dense

PEAKS = [
    ("ArO+", 55.957, 0.07),
    ("[56Fe]+", 55.934, 0.07),
    ("[86Kr]+", 85.910, 0.1),
    ("[86Sr]+", 85.909, 0.1),
    ("[87Sr]+", 86.908, 0.1),
    ("[87Rb]+", 86.909, 0.1),
    ("[137Ba]++", 68.452, 0.1),
]
DATA = np.random.default_rng(0).integers(-1, 99, (2, 3, 5, 7)) / 4
UNITS = [("nominal", mass, 0.5) for mass in (1, 2, 3)]
MZ = np.linspace(0.25, 3.25, 13)
#: Its last two samples are beyond the axis.
EVENTS = np.random.default_rng(0).poisson(0.5, (3, 4, 5, 15))
BY_UNIT = np.add.reduceat(EVENTS[..., :13], [1, 5, 9], axis=3)


@pytest.fixture
def icp(tmp_path):
    return tofdaq.write(tmp_path / "icp.h5", PEAKS, DATA, waveforms=4, period_ns=25_000)


def fib(tmp_path, peaks=UNITS, data=None, events=EVENTS, **more):
    return tofdaq.write(
        tmp_path / "fib.h5", peaks, data, events=events, mz=MZ, view_mm=0.01, **more
    )


def test_the_real_icp_tof_run_gives_its_counts_and_no_ion_twice(shared_data):
    path = shared_data / "instruments/tofwerk/tofwerk_au_50nm.h5"
    with h5py.File(path) as file:
        table = file["PeakData/PeakTable"][...].tolist()
    with nm.open(path, width=20) as image, nm.open(path, width=20, spectra="profile") as full:
        gold, left_out = image.read("197Au"), image.metadata["peaks_left_out"].split(", ")
        assert (image.shape, len(image.axis) + len(left_out)) == ((10, 20), 315)
        assert image.metadata["extractions"] == 33
        assert image.metadata["scan_interval_s"] == pytest.approx(0.0009999)
        assert image.axis.position("197Au") == pytest.approx(196.96602, abs=1e-5)
        assert (gold.sum(), gold.max()) == pytest.approx((308.26032, 64.280266), rel=1e-7)
        assert gold.argmax() == 33
        assert full.read(nm.Window(*table[293][2:])).sum() == pytest.approx(308.26033, rel=1e-7)
        covered = np.any([(full.mz >= low) & (full.mz <= high) for *_, low, high in table], axis=0)
        once = full.spectrum().intensity[covered].sum()
        assert 0.98 * once < image.tic().compute().sum() <= once  # all 315 add up to 2.36 times it


def test_the_public_fib_stack_gives_what_rosettasciio_reads(shared_data):
    path = shared_data / "instruments/tofwerk/fib_sims_raw.h5"
    with nm.open(path) as image, nm.open(path, spectra="profile") as full:
        cube = dense(image)
        assert (image.shape, image.metadata["planes"]) == ((16, 16), "5, summed")
        assert cube.sum(axis=(0, 1)).tolist() == [113, 150, 116, 155, 159, 104, 170, 103, 147, 110]
        assert cube[2, 5].tolist() == [0, 0, 1, 1, 0, 1, 0, 0, 0, 1]
        assert image.pixel_size_um == pytest.approx((0.000625, 0.000625))
        assert full.tic().compute().sum() == 25761


def test_a_run_folds_into_counts_of_peaks_that_do_not_overlap(icp, small_tiles):
    expected = np.zeros((32, 4))
    expected[:30] = 4 * DATA.reshape(30, 7)[:, [1, 6, 3, 5]]
    expected = expected.reshape(4, 8, 4)
    expected[1::2] = expected[1::2, ::-1]
    with nm.open(icp, width=8, serpentine=True, scan_speed_um_s=5e4, line_spacing_um=4) as image:
        assert image.axis.names == ("56Fe", "137Ba++", "86Sr", "87Rb")
        assert_array_equal(dense(image), expected)
        assert_array_equal(image.read("Fe56"), expected[..., 0])
        assert np.argwhere(~image.sampled().compute()).tolist() == [[3, 0], [3, 1]]
        assert image.pixel_size_um == pytest.approx((4, 5))
        assert image.metadata["peaks_left_out"] == "ArO, 86Kr, 87Sr"
    with nm.open(icp, width=10, prefer="Sr87, ArO+") as image:
        assert image.axis.names == ("ArO", "137Ba++", "86Sr", "87Sr")
        assert_array_equal(dense(image), 4 * DATA.reshape(3, 10, 7)[..., [0, 6, 3, 4]])


def test_a_stopped_run_ends_at_its_last_buf_and_is_one_row_without_a_width(tmp_path):
    path = tofdaq.write(tmp_path / "a.h5", PEAKS, DATA, times=[[0, 1, 2], [3, 0, 0]])
    with pytest.warns(nm.MassImageWarning, match="where its 20 spectra lie .* 2 × 3 × 5"):
        image = nm.open(path)
    with image:
        assert_array_equal(image.read("56Fe"), [DATA[..., 1].ravel()[:20]])


def logged(folder):
    """Return a log, and its trace both as a table and as a run that pauses between its bufs."""
    log, table = Run(gap=3).write(folder)
    rows = np.loadtxt(table, delimiter=",", skiprows=1)
    bufs = np.delete(rows[: len(rows) // 10 * 10].reshape(-1, 10, 4), [3, 4, 5], axis=0)
    peaks = [("[23Na]+", 22.989, 0.1), ("[31P]+", 30.973, 0.1), ("[66Zn]+", 65.925, 0.1)]
    data, times = bufs[None, ..., 1:] / 1000, bufs[None, :, 0, 0] - 0.025
    path = tofdaq.write(folder / "run.h5", peaks, data, times=times, waveforms=1000, period_ns=5e4)
    return log, table, path


def test_a_laser_log_lays_out_a_run_as_it_does_a_table(tmp_path):
    log, table, path = logged(tmp_path)
    with nm.open(log) as image:
        assert image.metadata["trace"] == table.name
        expected = dense(image)
    with nm.open(path) as image:
        assert_allclose(dense(image), expected, rtol=1e-6)
        assert image.metadata["laser_delay_s"] == pytest.approx(7.3, abs=0.02)
        assert image.metadata["intensity_unit"] == "counts a sweep"
        assert_allclose(analysis.subtract_blank(image).read("23Na")[:, 1:-1], 4e4, rtol=1e-3)
    table.unlink()
    with nm.open(log) as image, nm.open(path, width=10) as folded:
        assert_allclose(dense(image), expected, rtol=1e-6)
        assert folded.shape[1] == 10
    (tmp_path / "logs").mkdir()
    with nm.open(path, log=log.rename(tmp_path / "logs/x.csv"), delay_s=7.3) as image:
        assert_allclose(dense(image), expected, rtol=1e-6)


@pytest.mark.parametrize("copies", [1, 2])
def test_events_become_counts_in_peaks_or_in_samples(tmp_path, small_tiles, copies):
    path = fib(tmp_path, copies=copies, waveforms=5)
    with nm.open(path) as image, nm.open(path, plane="2-3", spectra="profile") as full:
        assert image.axis.names == ("nominal 1", "nominal 2", "nominal 3")
        assert_array_equal(dense(image), BY_UNIT.sum(axis=0))
        assert_array_equal(dense(full), EVENTS[1:, ..., :13].sum(axis=0))
        assert image.pixel_size_um == (2, 2)
        table = analysis.depth_profile(image, None, ["2"])
    assert_array_equal(table["sum"], BY_UNIT[..., 1].sum(axis=(1, 2)))


def test_a_users_peak_takes_the_place_of_the_unit_window_round_it(tmp_path):
    own = EVENTS[..., 7:8]
    data = np.concatenate([BY_UNIT, own], axis=3)[:2] / 4  # the events go one depth further
    path = fib(tmp_path, [*UNITS, ("D+", 2.014, 0.05)], data, waveforms=4)
    with nm.open(path) as image, nm.open(path, prefer="nominal 2") as units:
        assert image.axis.names == ("nominal 1", "D", "nominal 3")
        assert_array_equal(image.read("D"), own[:2].sum(axis=(0, 3)))
        assert_array_equal(units.tic(), BY_UNIT[:2].sum(axis=(0, 3)))
    with nm.open(path, spectra="profile") as full:
        assert_array_equal(full.tic(), EVENTS[:2, ..., :13].sum(axis=(0, 3)))


def test_a_stopped_stack_keeps_its_whole_planes(tmp_path):
    path = fib(tmp_path, times=np.arange(12.0).reshape(3, 4) * (np.arange(12) < 10).reshape(3, 4))
    with pytest.warns(nm.MassImageWarning, match="2 of its 3 planes are whole"):
        image = nm.open(path)
    with image:
        assert_array_equal(dense(image), BY_UNIT[:2].sum(axis=0))


def test_a_drifting_stack_is_noticed_and_aligned(tmp_path):
    counts, shifts = drifting()
    with pytest.warns(nm.MassImageWarning, match="its planes drift"):
        image = nm.open(fib(tmp_path, data=counts, events=None))
    with image, analysis.align_planes(image) as aligned:
        assert_array_equal(dense(aligned), moved_sum(counts, shifts))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"plane": 1}, "without planes, so plane does not apply"),
        ({"width": 5, "delay_s": 0}, "leave out width"),
        ({"delay_s": 0}, "needs its laser log"),
        ({"delay_s": 0, "spectra": "profile"}, "peaks only"),
        ({"width": 5, "spectra": "profile"}, "MassAxis is missing"),
        ({"width": 5, "prefer": "Xx"}, "no peak 'Xx'"),
        ({"width": 5, "prefer": "87Sr,87Rb"}, "87Rb and 87Sr overlap"),
    ],
)
def test_options_that_cannot_be_met_say_why(icp, options, words):
    with pytest.raises(nm.MassImageError, match=f"icp.h5: .*{words}"):
        nm.open(icp, **options)


def test_a_cut_file_says_so(icp):
    icp.write_bytes(icp.read_bytes()[:-100])
    with pytest.raises(nm.MassImageError, match="icp.h5: its HDF5 is damaged or cut short"):
        nm.open(icp)


def test_a_stack_cannot_be_folded(tmp_path):
    with pytest.raises(nm.MassImageError, match="states its pixels, so width does not apply"):
        nm.open(fib(tmp_path), width=4)


@pytest.mark.parametrize("packing", [{}, {"chunks": (1, 1, 5), "compression": "gzip"}], ids=str)
def test_a_list_of_events_that_claims_gigabytes_is_refused_unread(tmp_path, packing):
    with nm.open(path := fib(tmp_path, packing=packing)) as image:
        assert_array_equal(dense(image), BY_UNIT.sum(axis=0))
    with h5py.File(path, "r+") as file:
        lists, huge = file["FullSpectra/EventList"].id, b"\0\0\0\x10" + bytes(12)
        if packing:
            lists.write_direct_chunk((1, 1, 0), zlib.compress(5 * huge))
        offset = lists.get_offset()
    if not packing:
        path.write_bytes((data := path.read_bytes())[:offset] + huge + data[offset + 16 :])
    with pytest.raises(nm.MassImageError, match="items in /FullSpectra/EventList, above the limit"):
        nm.open(path)


def test_damage_gives_an_error_that_names_the_file(icp, tmp_path):
    assert_survives_damage(icp, width=6)
    assert_survives_damage(fib(tmp_path, times=np.arange(12.0).reshape(3, 4)))


def test_saved_work_keeps_the_options(icp):
    with nm.open(icp, width=10, prefer="87Sr") as image:
        work, expected = analysis.SavedWork(analysis.SavedSource.of(image)), image.read("87Sr")
    saved = analysis.load_work(analysis.save_work(work, icp.with_name("w.mspix.json")))
    with recorded_warnings(), saved.open() as again:
        assert_array_equal(again.read("87Sr"), expected)
