"""The one table of ions: its rows, its ticks and its names."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.analysis.annotation.hits import Annotation, Hit
from napari_mspix.processing.baseline import RemoveBaseline
from napari_mspix.session import analyses, annotating, correcting, ion_table, ions, measuring
from napari_mspix.work.document import AnnotationRecord
from tests.images import write_mspix
from tests.plugin.players import Desk
from tests.processing.test_contract import MZ, profiles


@pytest.fixture
def desk():
    yield (opened := Desk())
    opened.close_all()


@pytest.fixture
def now(desk, scan):
    exploration = desk.open(scan)
    desk.finish()
    return exploration


def seen(now):
    rows = ion_table.rows_of(now)
    return [(row.ion.name, row.is_ticked) for row in rows if row.ion.is_named or row.is_ticked]


def named(now, name):
    return next(row for row in ion_table.rows_of(now) if row.ion.name == name)


def hit(name, mz, msm, fdr=0.05):
    return Hit("C6H12O6", f"[M+{name}]+", (name, f"iso-{name}"), ((mz, 1, 9),), 1, 1, 1, msm, fdr)


def annotated(now, *hits):
    found = Annotation(hits, 3, "orbitrap", 1e5, (), 8).on_peaks(now.peaks)
    now.edit(annotation=AnnotationRecord(found, "a file", now.document.recipe))


def test_a_list_row_takes_the_place_of_its_peak_and_isomers_have_a_row_each(now):
    text = "name,m/z,ppm\nb,30.00003,5\nb too,30.00003,5\nabsent,35,5\na,20,\n"
    now.edit(mass_list=tuple(analysis.parse_mass_list(text)))
    rows = ion_table.rows_of(now)
    assert seen(now) == [("b", True), ("b too", True), ("absent", True), ("a", True)]
    assert [row.mz for row in rows] == [30, 30, 35, 20, 10, 40, 50, 60, 70, 80]
    assert [row.error_ppm for row in rows[1:3]] == [pytest.approx(-1, abs=1e-3), None]

    ion_table.tick(now, [named(now, "b"), named(now, "absent")], False)
    ion_table.rename(now, named(now, "b too"), "c")
    assert seen(now) == [("b", False), ("c", True), ("absent", False), ("a", True)]
    assert [ion.name for ion in now.listing.ions()] == ["c", "a"]
    ion_table.tick_all(now, "peaks")
    assert sum(row.mz == 30 for row in ion_table.rows_of(now)) == 1


def test_a_peak_has_one_name_and_the_nearest_of_close_scores_comes_first(now):
    # The first two are further apart than their tolerance, but see the same channel.
    far, near, weak = hit("H", 49.99986, 0.62), hit("K", 50.00005, 0.6), hit("Li", 50.0, 0.2)
    annotated(now, far, near, weak, hit("Na", 65.0, 0.5))
    assert seen(now) == [("K [M+K]+", True), ("Na [M+Na]+", True)]
    row = named(now, "K [M+K]+")
    assert (row.mz, row.error_ppm) == (50, pytest.approx(-1, abs=1e-3))
    assert row.candidates[:3] == ["K [M+K]+", "iso-K [M+K]+", "H [M+H]+"]
    assert sum(abs(row.mz - 50) < 1 for row in ion_table.rows_of(now)) == 1


@pytest.mark.parametrize("by_hand", [False, True])
def test_a_chosen_name_brings_its_window_and_a_typed_one_claims_no_formula(
    desk, now, by_hand, tmp_path
):
    annotated(now, hit("H", 49.9999, 0.9), hit("K", 50.00005, 0.5))
    if by_hand:
        ion_table.tick_only(now, [named(now, "H [M+H]+")])
    ion_table.rename(now, named(now, "H [M+H]+"), "iso-K [M+K]+")
    (ion,) = now.listing.ions()
    assert (ion.name, ion.window) == ("iso-K [M+K]+", nm.Window.around(50.00005, ppm=3))
    assert named(now, ion.name).error_ppm == pytest.approx(-1, abs=1e-3)
    ion_table.rename(now, named(now, ion.name), "my drug")
    assert (named(now, "my drug").error_ppm, now.listing.hits()[0][0].formula) == (None, None)

    correcting.set_pixel_size(now, 5, 5)  # which leaves the hits as they are
    desk.space.save_work(tmp_path / "a.mspix.json")
    desk.close_all()
    desk.restore(tmp_path / "a.mspix.json")
    desk.finish()
    now = desk.space.current
    assert seen(now) == [("my drug", True)]
    ion_table.rename(now, named(now, "my drug"), "")
    assert seen(now) == [("H [M+H]+", True)]


def test_a_ticked_peak_stays_ticked_and_named_through_steps(desk, tmp_path):
    now = desk.open(write_mspix(tmp_path / "a.mspix", profiles(0), MZ))
    desk.finish()
    ion_table.tick_only(now, ion_table.rows_of(now)[1:2])
    ion_table.rename(now, ion_table.rows_of(now)[1], "middle")
    correcting.set_step(now, RemoveBaseline("snip", 30, 5))
    desk.finish()
    correcting.calibrate(now, analysis.fit_mz_correction([101.5], [101.7]))
    desk.finish()
    assert len(ion_table.rows_of(now)) == len(now.peaks) == 3
    assert [(ion.name, ion.window) for ion in now.listing.ions()] == [
        ("middle", now.peaks[1].window)
    ]


def test_every_analysis_has_the_one_normalisation(desk, now, cube):
    ions.select_typed(now, "20")
    ions.set_normalize(now, "tic")
    analyses.rank(now)
    analyses.fit(now)
    desk.finish()
    assert now.document.fits[0].normalize == "tic"
    shares = (cube / cube.sum(axis=2, keepdims=True).clip(1)).reshape(-1, 8)
    scores = {round(window.position): score for window, score in now.results.get(measuring.RANKING)}
    assert_allclose([scores[mz] for mz in range(10, 90, 10)], np.corrcoef(shares.T)[1])


def test_with_nothing_ticked_an_analysis_says_what_to_do(now):
    ion_table.tick_only(now, [])
    with pytest.raises(nm.MassImageError, match="No ion is ticked"):
        analyses.fit(now)


def test_a_tof_starts_with_a_wider_window_for_annotating(desk, tmp_path, cube):
    now = desk.open(write_mspix(tmp_path / "a.mspix", cube, range(10, 90, 10), analyzer="tof"))
    assert now.document.settings.annotation_ppm == 10


def test_the_bladders_one_channel_at_772_has_the_name_that_fits_it(desk, shared_data):
    now = desk.open(shared_data / "study" / "bladder.h5")
    desk.finish()
    rows = analysis.parse_mass_list("PC 32:0 [M+K]+\nPE 39:8 [M+H]+\nPC 34:1 [M+K]+")
    now.change(replace(now.document, mass_list=tuple(rows)).with_settings(database="list", fdr=0.5))
    annotating.annotate(now)
    desk.finish()
    (hits,) = (hits for _, hits in now.listing.hits() if abs(hits[0].mz - 772.525) < 0.01)
    assert hits[0].label == "PC 32:0 [M+K]+"


def test_a_ranking_is_dropped_when_its_rows_get_other_windows(desk, now):
    now.edit(mass_list=(analysis.Target(20.001, "near"), analysis.Target(30, "exact")))
    ions.select(now, nm.Window(29, 31))
    analyses.rank(now)
    desk.finish()
    before = now.listing.windows(2)
    assert now.results.get(measuring.RANKING)
    now.set(match_ppm=100.0)
    assert now.listing.windows(2) != before
    assert now.results.get(measuring.RANKING) is None
