"""IONTOF's .grd, and the sorting of ions into pixels and planes."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.engine import cache
from napari_mspix.formats.iontof import records
from napari_mspix.model.errors import recorded_warnings
from tests.cli.test_commands import run
from tests.damage import assert_survives_damage
from tests.formats.instruments import grd
from tests.images import dense

COUNTS = np.random.default_rng(0).poisson(0.3, (4, 6, 6, 30))
COUNTS[:, 2, 3] = 0


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr("napari_mspix.formats.shared.events.sorting.BATCH", 101)
    return grd.write(tmp_path / "run.itm.grd", grd.ions_of(COUNTS), 6)


def test_every_ion_lands_in_its_pixel_at_its_mz(path, small_tiles):
    with nm.open(path) as image, nm.open(path.with_suffix(".properties.txt")) as again:
        assert_array_equal(dense(image), COUNTS.sum(axis=0))
        assert_array_equal(image.tic(), COUNTS.sum(axis=(0, 3)))
        assert_allclose(image.mz, ((np.arange(30) - grd.K0) / grd.SF) ** 2, rtol=1e-14)
        assert image.pixel_size_um == pytest.approx((25, 25))
        assert (image.metadata["polarity"], again.path) == ("negative", path)
        assert image.sampled().compute().all()
        assert_array_equal(dense(pickle.loads(pickle.dumps(image))), COUNTS.sum(axis=0))


@pytest.mark.parametrize("order", ["by scan", "backwards", "from 1"])
def test_scans_are_planes_in_any_order(path, order):
    ions = grd.ions_of(COUNTS) + np.array([order == "from 1", 0, 0, 0, 0])
    grd.write(path, ions[::-1] if order == "backwards" else ions, 6)
    for plane, own in ((None, slice(4)), (1, slice(1)), ("2-3", slice(1, 3)), (4, slice(3, 4))):
        with nm.open(path, plane=plane) as image:
            assert_array_equal(image.tic(), COUNTS[own].sum(axis=(0, 3)))
            assert_array_equal(dense(image), COUNTS[own].sum(axis=0))
    with nm.open(path, plane="2-4") as image:
        table = analysis.depth_profile(image, None, [nm.Window(image.mz[3], image.mz[9])])
    assert table["plane"].tolist() == [2, 3, 4]
    assert_array_equal(table["sum"], COUNTS[1:, ..., 3:10].sum(axis=(1, 2, 3)))


def test_a_stage_scan_has_its_own_sides(path):
    sides = {f"Registration_Raster_StageRaster_TotalResolution_{s}": n for s, n in ("X6", "Y3")}
    grd.write(path, grd.ions_of(COUNTS[:, :3]), 2, **{key: int(n) for key, n in sides.items()})
    path.with_suffix(".properties.txt").rename(path.with_name("RUN.properties.txt"))
    with nm.open(path) as image:
        assert_array_equal(dense(image), COUNTS[:, :3].sum(axis=0))
        assert image.pixel_size_um == pytest.approx((50, 25))


def test_flight_times_calibrate_with_or_without_properties(path):
    fit, true = analysis.fit_tof_calibration([5, 25], [1, 36]), (np.arange(1, 30) / 4 - 0.25) ** 2
    with nm.open(path) as image, nm.open(path, axis="time") as times:
        assert_allclose(fit.apply(image).mz[1:], true, atol=1e-9)
        assert times.mz.tolist() == list(range(30))
    path.with_suffix(".properties.txt").unlink()
    with pytest.warns(nm.MassImageWarning, match="no run.itm.properties.txt.*calibrate"):
        image = nm.open(path)
    with image:
        assert (image.axis.kind, image.shape, image.pixel_size_um) == ("time", (6, 6), None)
        assert_allclose(fit.apply(image).mz[1:], true, atol=1e-9)


def test_a_cut_file_keeps_its_whole_scans(path):
    grd.write(path, grd.ions_of(COUNTS), 6, Measurement_ScanNumber=4)
    path.write_bytes(path.read_bytes()[:-207])
    for _ in ("sorted", "from the cache"):
        with pytest.warns(nm.MassImageWarning, match="3 of its 4 scans are whole"):
            image = nm.open(path)
        with image:
            assert_array_equal(dense(image), COUNTS[:3].sum(axis=0))
    path.write_bytes(path.read_bytes()[:207])
    with pytest.raises(nm.MassImageError, match="none of its scans is whole"):
        nm.open(path)


def test_the_sorted_ions_are_kept_and_made_anew_if_touched(path, monkeypatch):
    calls, read = [], records.read_events
    monkeypatch.setattr(records, "read_events", lambda *a: calls.append(a) or read(*a))
    for plane in (None, 2):
        nm.open(path, plane=plane).close()
    assert len(calls) == 1
    (stored,) = cache.folder().rglob("channels")
    stored.write_bytes(bytes(stored.stat().st_size))
    for limit, n_calls in (("50", 2), ("0", 3)):
        monkeypatch.setenv("NAPARI_MSPIX_CACHE_GB", limit)
        with nm.open(path) as image:
            assert_array_equal(dense(image), COUNTS.sum(axis=0))
        assert len(calls) == n_calls
        cache.clear()


def drifting(n_channels=3):
    """Return (scans, rows, columns, channels) of one scene, and how far each must be moved."""
    random = np.random.default_rng(1)
    cells = ndimage.gaussian_filter(random.normal(size=(76, 76)), 2) > 0
    shifts = np.array([[0, 0], [0, 0], [1, 2], [1, 2], [3, 3], [4, 6]])
    scenes = np.array([cells[y : y + 64, x : x + 64] for y, x in shifts])
    return random.poisson(np.multiply.outer(0.1 + scenes, np.linspace(1, 4, n_channels))), shifts


def moved_sum(counts, shifts):
    total = sum(np.roll(plane, shift, (0, 1)) for plane, shift in zip(counts, shifts, strict=True))
    total[: shifts[:, 0].max()] = total[:, : shifts[:, 1].max()] = 0
    return total


def test_drifting_scans_are_noticed_and_aligned(tmp_path):
    counts, shifts = drifting()
    with pytest.warns(nm.MassImageWarning, match="its planes drift"):
        image = nm.open(grd.write(tmp_path / "a.grd", grd.ions_of(counts), 64))
    with image, analysis.align_planes(image) as aligned:
        assert_array_equal(dense(aligned), moved_sum(counts, shifts))
        planes = aligned.source.planes
        (block,) = planes.blocks(range(6), nm.Region.whole(image.shape))
        assert_array_equal(block.counts, moved_sum(counts, shifts).sum(axis=2))


def test_scans_of_a_million_channels_align_and_give_depth_profiles(tmp_path):
    counts, shifts = drifting()
    ions = grd.ions_of(counts)
    ions[:, 4] = 333_333 * (1 + ions[:, 4])
    more = {"Context_MassScale_SF": 7e4, "Registration_TimeResolution": 5e-11}
    more |= {"Registration_Raster_ShotsPerPixel": 1000}
    ions[:, 1] = np.arange(len(ions)) % 1000
    with recorded_warnings():
        image = nm.open(grd.write(tmp_path / "a.grd", ions, 64, **more))
    ion, expected = nm.Window(90, 91), moved_sum(counts, shifts)[..., 1]
    with image, analysis.align_planes(image) as aligned:
        assert_array_equal(aligned.read(ion), expected)
        assert analysis.depth_profile(aligned, None, [ion])["sum"].sum() == expected.sum()
        first = analysis.align_planes(analysis.correct_dead_time(image, 20))
        for corrected in (first, analysis.correct_dead_time(aligned, 20)):
            assert_allclose(corrected.read(ion), -6000 * np.log1p(-expected / 6000), rtol=1e-4)


def detected(rates, n_scans, shots=2, side=8, dead=40):
    """Simulate a counter that is blind for `dead` channels. Return its ions, and the truth."""
    random, kept, true = np.random.default_rng(0), [], []
    for centre, rate in rates.items():
        each = random.poisson(rate, n_scans * side * side * shots)
        shot = np.repeat(np.arange(len(each)), each)
        kept.append(np.column_stack([shot, np.rint(random.normal(centre, 2, len(shot)))]))
        true.append(len(shot))
    ions, last = [], (-1, 0)
    for shot, channel in sorted(np.concatenate(kept).astype(int).tolist()):
        if shot != last[0] or channel >= last[1] + dead:
            scan, pixel = divmod(shot // shots, side * side)
            ions.append([scan, shot, pixel % side, pixel // side, channel])
            last = shot, channel
    return ions, true


def counter(path, ions, shots=2):
    timing = {"Registration_Raster_ShotsPerPixel": shots, "Registration_TimeResolution": 5e-10}
    return nm.open(grd.write(path, ions, 8, **timing))


def correct(*arguments):
    with counter(*arguments) as image:
        analysis.correct_dead_time(image, 20)


def test_dead_time_is_corrected_by_the_files_shots(tmp_path):
    # The second peak lies in the shadow of the first, and the third is too faint to lose much.
    ions, true = detected({100: 1.0, 125: 0.3, 300: 0.02}, 100)
    with counter(tmp_path / "a.grd", ions) as image:
        corrected = analysis.correct_dead_time(image, 20)
        windows = [nm.Window(*image.mz[[at - 12, min(at + 12, 303)]]) for at in (100, 125, 300)]
        raw, found = ([own.read(window) for window in windows] for own in (image, corrected))
        assert_allclose([own.sum() for own in found], true, rtol=0.05)  # they scatter by 1 to 2%
        assert raw[0].sum() < 0.65 * true[0]
        assert raw[1].sum() < 0.35 * true[1]
        assert_allclose(found[0], -200 * np.log1p(-raw[0] / 200), rtol=0.01)
        with pytest.raises(nm.MassImageError, match="corrected in the sum of its planes"):
            analysis.depth_profile(corrected, None, windows)
        with pytest.raises(nm.MassImageError, match="states no dead time"):
            analysis.correct_dead_time(image)
    with pytest.raises(nm.MassImageError, match="more ions within 20 ns"):
        correct(tmp_path / "b.grd", ions * 2)


def test_dead_time_warns_of_saturation_and_refuses_unsure_shots(tmp_path):
    ions, _ = detected({100: 4.0}, 5)
    with pytest.warns(nm.MassImageWarning, match="an ion in each of a pixel's 10 shots"):
        correct(tmp_path / "a.grd", ions)
    for shots in (None, 1, 4):
        with pytest.raises(nm.MassImageError, match="needs the shots at a pixel"):
            correct(tmp_path / f"{shots}.grd", ions, shots)


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"", "holds no ions"),
        (b"DSAA\n10 10\n" * 4, "a Surfer grid"),
        (np.array([0, 0, 6, 0, 9], "<u4").tobytes(), "x = 6 .* beyond the 6 × 6 pixels"),
        (np.array([0, 0, 0, 0, 2**31], "<u4").tobytes(), "flight-time channels, above the limit"),
        (np.array([0] * 5 + [10**6] + [0] * 4, "<u4").tobytes(), "scans, above the limit"),
    ],
    ids=["empty", "foreign", "outside", "late", "scans"],
)
def test_a_bad_file_says_what_is_wrong(path, data, words):
    path.write_bytes(data)
    with pytest.raises(nm.MassImageError, match=f"run.itm.grd: .*{words}"):
        nm.open(path)


@pytest.mark.parametrize(
    ("change", "words"),
    [({"Context_MassScale_K0": None}, "no line for Context"), ({"Context_MassScale_SF": 0}, "SF")],
)
def test_bad_properties_say_what_is_wrong(path, change, words):
    grd.write(path, grd.ions_of(COUNTS), 6, **change)
    with pytest.raises(nm.MassImageError, match=f"properties.txt: .*{words}"):
        nm.open(path)


def test_damage_gives_an_error_that_names_the_file(path, monkeypatch):
    monkeypatch.setattr(records, "MAX_CHANNELS", 2**16)  # a longer axis only takes longer
    assert_survives_damage(path, [path, path.with_suffix(".properties.txt")])


def test_a_copy_and_saved_work_keep_the_planes_that_were_chosen(path):
    run(f"convert {path} {(copy := path.with_name('copy.mspix'))} --plane 2-3")
    with nm.open(path, plane=range(2, 4)) as image:
        work = analysis.SavedWork(analysis.SavedSource.of(image))
    saved = analysis.load_work(analysis.save_work(work, path.with_name("w.mspix.json")))
    with recorded_warnings(), nm.open(copy) as converted, saved.open() as again:
        for image in (converted, again):
            assert_array_equal(dense(image), COUNTS[1:3].sum(axis=0))
            assert image.axis.uncalibrated.tolist() == list(range(30))


def test_a_last_scan_that_stops_between_two_ions_is_noticed_and_a_faint_one_is_not(path):
    ions = grd.ions_of(COUNTS)
    ions = ions[np.lexsort((ions[:, 3], ions[:, 0]))]
    is_last = ions[:, 0] == 3
    grd.write(path, ions[~is_last | (ions[:, 3] < 4)], 6)
    with pytest.warns(nm.MassImageWarning, match='part of the way down.* plane="1-3"'):
        nm.open(path).close()
    nm.open(path, plane="1-3").close()
    grd.write(path, ions[: is_last.argmax() + 1], 6)
    nm.open(path).close()
