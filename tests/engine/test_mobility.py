"""A window with a range of 1/K0 is exact, by every way that an ion image is made."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.analysis.mobility import mobility_map
from napari_mspix.engine import cache
from napari_mspix.model.mz.combination import Combination
from napari_mspix.model.mz.mobility import cross_section
from tests.isomers import N_SCANS, one_over_k0, two_isomers, write_run

IONS = two_isomers()
MZ = IONS[0].mz
FIRST, SECOND = (nm.Window.around(MZ, ppm=40, mobility=r) for r in [(1.36, 1.42), (1.4205, 1.49)])
#: They overlap both ways, and one has no range.
WINDOWS = [
    FIRST,
    SECOND,
    nm.Window(0, MZ, mobility=(1.39, 1.8)),
    nm.Window.around(MZ, ppm=10),
    nm.Window(0, np.inf, mobility=(-np.inf, 1.3)),
    nm.Window(0, 1, mobility=(1, 2)),
    nm.Window.around(MZ, ppm=40, mobility=(5, 6)),
]
KINDS = {"steady": {}, "warming": {"warming": 0.2}, "two calibrations": {"stretches": (1, 1.001)}}


@pytest.fixture(params=KINDS)
def run(request, tmp_path):
    return write_run(tmp_path / "a.d", IONS, **KINDS[request.param])


def check(image, expected, windows=WINDOWS):
    wanted = [expected(window) for window in windows]
    assert_array_equal(image.ion_images(windows).compute(), wanted)
    assert_array_equal([image.read(window) for window in windows], wanted)


def test_windows_and_mobilograms_are_exact_in_place_and_indexed(run, small_tiles):
    roi = nm.Roi.ellipse((3, 4), 3)
    with nm.open(run.path) as image:
        steps, in_roi = np.sort(one_over_k0(np.arange(N_SCANS))), roi.mask(nm.Region(0, 8, 0, 10))
        nearest = np.abs(run.mobility[:, None] - steps).argmin(axis=1)
        for _ in ("in place", "indexed"):
            check(image, run.image)
            both = Combination((FIRST, WINDOWS[2], WINDOWS[3]))
            assert_array_equal(image.read(both), run.image(*both.terms))
            assert_allclose(image.read(FIRST, 1).sum() * 4, run.image(FIRST).sum())
            over = image.read(FIRST, normalize=WINDOWS[2])
            assert_allclose(over, run.image(FIRST) / run.image(WINDOWS[2]))
            for window, own in [(None, None), (WINDOWS[3], None), (FIRST, None), (FIRST, roi)]:
                found = analysis.mobilogram(image, window, own)
                counted = (run.inside(window) if window else True) * run.values
                counted = counted * (in_roi.ravel()[run.pixels] if own else 1)
                assert_allclose(found["mobility"], steps, rtol=1e-12)
                assert_array_equal(found["intensity"], np.bincount(nearest, counted, N_SCANS))
            image.build_index()


def test_both_ends_of_a_range_are_included(tmp_path):
    run = write_run(tmp_path / "a.d", IONS)
    with nm.open(run.path) as image:
        steps = analysis.mobilogram(image)["mobility"].to_numpy()
        at = steps[steps.searchsorted(1.4)]
        on, above = (at, at), (np.nextafter(at, 2), at + 1e-4)
        for _ in ("in place", "indexed"):
            own = run.image(replace(FIRST, mobility=(at - 1e-4, at + 1e-4)))
            assert own.any()
            assert_array_equal(image.read(replace(FIRST, mobility=on)), own)
            assert not image.read(replace(FIRST, mobility=above)).any()
            image.build_index()


@pytest.mark.parametrize(
    "read",
    [nm.MassImage.read, lambda *given: analysis.mobilogram(*given)["intensity"]],
    ids=["image", "mobilogram"],
)
def test_damage_to_the_mobilities_in_an_index_is_found(tmp_path, read):
    run = write_run(tmp_path / "a.d", IONS)
    with nm.open(run.path) as image:
        image.build_index()
        start, stop = image._reader.index.segments[0][-3:-1]
    with next(cache.folder().rglob("entries.bin")).open("r+b") as file:
        file.seek(4 * start)
        file.write(bytes(4 * (stop - start)))
    with nm.open(run.path) as image, pytest.warns(nm.MassImageWarning, match="was damaged"):
        assert read(image, FIRST).sum() == run.image(FIRST).sum()


def test_a_level_of_bins_with_pixels_left_over_keeps_isomers_apart(run):
    with nm.open(run.path) as image:
        with pytest.warns(nm.MassImageWarning, match="leave out 20%"):
            binned = analysis.bin_pixels(image, 4)
        for window in (FIRST, WINDOWS[3]):
            assert_allclose(binned.read(window, 2) * 4, run.image(window)[:, :8].sum())


def test_steps_and_studies_keep_isomers_apart(run, tmp_path):
    other = write_run(tmp_path / "b.d", IONS, 1, stretches=(1.002,))
    with nm.open(run.path) as image, nm.open(other.path) as second:
        binned = analysis.bin_pixels(image, 2)
        check(binned, lambda w: run.image(w).reshape(4, 2, 5, 2).sum(axis=(1, 3)))
        assert_allclose(binned.read(FIRST, 1)[:, :2].sum() * 4, run.image(FIRST)[:, :8].sum())
        moved = [replace(w, low=w.low + 1, high=w.high + 1) for w in WINDOWS[:4]]
        shifted = image.with_mz(image.mz + 1)
        check(shifted, lambda w: run.image(replace(w, low=w.low - 1, high=w.high - 1)), moved)
        cleared = analysis.remove_ions(image, [FIRST])
        check(cleared, lambda w: run.image(w, FIRST) - run.image(FIRST))
        table = analysis.roi_table(cleared, None, [SECOND, WINDOWS[3]])
        assert table["sum"][0] == run.image(SECOND).sum()
        with pytest.warns(nm.MassImageWarning, match="removed"):
            assert analysis.roi_table(cleared, None, [FIRST])["mean"].isna().all()
        study = nm.combine({"a": image, "b": second})
        for whole in (study, pickle.loads(pickle.dumps(study))):
            for points, box in zip((run, other), study.sections.values(), strict=True):
                found = whole.ion_images(WINDOWS).compute()[:, *box.slices]
                assert_array_equal(found, [points.image(window) for window in WINDOWS])
        total = run.image(FIRST).sum() + other.image(FIRST).sum()
        everywhere = nm.Roi.rectangle((0, 0), study.shape)
        for own, roi in ((study, None), (study, everywhere)):
            assert analysis.mobilogram(own, FIRST, roi)["intensity"].sum() == total
        assert analysis.mobilogram(binned, FIRST)["intensity"].sum() == run.image(FIRST).sum()
        left = nm.Roi.rectangle((0, 0), (7, 4))
        compared = analysis.compare_rois(image, left, None, [FIRST, SECOND])
        assert_allclose(compared.mean_first, [run.image(w)[:, :5].mean() for w in (FIRST, SECOND)])


def test_mobilities_that_a_section_did_not_measure_are_not_zero(tmp_path):
    runs = write_run(tmp_path / "a.d", IONS), write_run(tmp_path / "b.d", IONS[3:], n_scans=230)
    with nm.open(runs[0].path) as first, nm.open(runs[1].path) as second:
        study = nm.combine({"a": first, "b": second})
        high = nm.Window.around(IONS[3].mz, ppm=40, mobility=(1.55, 1.65))
        with pytest.warns(nm.MassImageWarning, match="not measured"):
            table = analysis.roi_table(study, None, [FIRST, high, WINDOWS[3]])
    assert table["mean"].isna().tolist() == [False, False, False, True, False, False]


def test_an_image_without_mobility_refuses_such_a_window_by_name(tmp_path):
    plain = nm.MassImage.from_array(np.ones((8, 10, 2)), [MZ, MZ + 1])
    calls = [
        lambda: plain.read(FIRST),
        lambda: plain.read(f"{MZ} ± 0.1, 1/K0 1.4"),
        lambda: plain.read(normalize=FIRST),
        lambda: analysis.roi_table(plain, None, [FIRST]),
        lambda: analysis.compare_rois(plain, None, None, [FIRST]),
        lambda: analysis.remove_ions(plain, [FIRST]),
        lambda: nm.write(plain, tmp_path / "a.mspix", window=FIRST),
        lambda: nm.write(plain, tmp_path / "a.mspix", peaks=[FIRST]),
    ]
    for call in calls:
        with pytest.raises(nm.MassImageError, match="array: it has no ion mobility.* 1/K0 1."):
            call()
    with pytest.raises(nm.MassImageError, match="no ion mobility, which a mobilogram"):
        analysis.mobilogram(plain)
    with nm.open(write_run(tmp_path / "a.d", IONS).path) as image:
        with pytest.warns(nm.MassImageWarning):
            mixed = nm.combine({"a": image, "b": plain})
        with pytest.raises(nm.MassImageError, match="not all of its sections have ion mobility"):
            mixed.read(FIRST)
        with pytest.warns(nm.MassImageWarning, match="leave out"):
            binned = analysis.bin_pixels(mixed, 2)
        assert binned.spectrum(statistic="max").intensity.max() > 0


def test_a_step_that_adds_up_over_mobility_says_so(tmp_path):
    with nm.open(write_run(tmp_path / "a.d", IONS).path) as image:
        with pytest.warns(nm.MassImageWarning, match="adds up over ion mobility"):
            flat = analysis.remove_baseline(image)
        with pytest.raises(nm.MassImageError, match="no ion mobility"):
            flat.read(FIRST)


def test_the_map_has_each_ion_at_its_mz_and_mobility(run):
    with nm.open(run.path) as image:
        image.build_index()
        steps = analysis.mobilogram(image)["mobility"].to_numpy()
        for ion, reach in ((IONS[2], 0.1), (IONS[3], 1)):
            sums = mobility_map(image, ion.mz - reach, ion.mz + 3 * reach, 200, None)
            assert abs(steps[sums.sum(axis=1).argmax()] - ion.mobility) < 0.01
            assert abs(sums.sum(axis=0).argmax() - 50) <= 4


def test_the_real_image_equals_brukers_library(shared_data):
    expected = json.loads((shared_data / "mobility/mobility_expected.json").read_text())
    arrays = np.load(shared_data / "mobility/mobility_expected.npz")
    listed = expected["windows"]
    windows = {nm.Window(*w["mz"], mobility=w["one_over_k0"]): arrays[w["array"]] for w in listed}
    curves = {None: arrays["total_mobilogram"]}
    curves |= {nm.Window(*w["mz"]): arrays[f"mobilogram_{w['mz'][0]}"] for w in listed}
    assert (len(windows), len(curves)) == (12, 5)
    with nm.open(shared_data / "instruments/bruker-tdf/example_tdf.d") as image:
        for _ in ("in place", "indexed"):
            check(image, windows.get, list(windows))
            for window, curve in curves.items():
                found = analysis.mobilogram(image, window)
                assert_allclose(found["mobility"], arrays["one_over_k0"][::-1], 0, 1e-9)
                assert_array_equal(found["intensity"], curve[::-1])
            image.build_index()
    for own in expected["ccs"]:
        found = cross_section(own["one_over_k0"], own["mz"], own["charge"])
        assert_allclose(found, own["ccs_A2"], rtol=2e-6)


@pytest.mark.parametrize("given", [1.4, "12", (1.4,), (1, 2, 3), (2, 1), (np.nan, 1), ("a", "b")])
def test_a_range_needs_two_rising_numbers(given):
    with pytest.raises(nm.MassImageError, match="mobility|needs numbers"):
        nm.Window(1, 2, mobility=given)
