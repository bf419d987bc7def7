"""Undo and redo without a window."""

import gc
import weakref
from dataclasses import replace

import numpy as np
import pytest

import napari_mspix as nm
from napari_mspix import analysis
from napari_mspix.processing.baseline import RemoveBaseline
from napari_mspix.processing.drift import CorrectDrift
from napari_mspix.session import correcting, history, ions, rois, studies
from tests.images import write_mspix
from tests.plugin.players import Desk
from tests.processing.test_contract import MZ, PEAKS, profiles

SHAPE = analysis.Shape("core", "#22b8e6", "polygon", [(0, 0), (5, 0), (5, 5)])


@pytest.fixture
def desk(tmp_path):
    opened = Desk()
    opened.open(write_mspix(tmp_path / "a.mspix", profiles(0), MZ))
    opened.finish()
    yield opened
    assert not [message for level, message in opened.told if level == "error"]
    opened.close_all()


def titles(desk):
    return [change.title for change in desk.space.history.done]


def undo(desk, times=1):
    for _ in range(times):
        desk.space.undo()
        desk.finish()


def test_each_change_is_named_and_undoing_all_gives_the_first_document(desk):
    now, first = desk.space.current, desk.space.current.document
    correcting.set_step(now, RemoveBaseline(half_width=30))
    desk.finish()
    correcting.set_step(now, RemoveBaseline(half_width=20))
    desk.finish()
    ions.set_normalize(now, "tic")
    rois.add_shapes(now, [SHAPE])
    rois.rename(now, now.document.rois[0], "rim")
    now.set(snr=3.0)
    correcting.undo_baseline(now)
    assert titles(desk) == [
        "the baseline removal",
        "editing the baseline removal",
        "the normalisation",
        "adding core",
        "renaming core",
        "the change of S/N",
        "removing the baseline removal",
    ]
    undo(desk, 7)
    assert now.document == first
    assert not now.is_unsaved


def test_looking_at_an_ion_is_no_change_and_outlasts_undo(desk):
    now = desk.space.current
    rois.add_shapes(now, [SHAPE])
    ions.select_typed(now, "101.5 ± 0.05")
    ions.show_pixel(now, 1, 1)
    undo(desk)
    ions.step(now, 1)
    seen = now.document.window
    assert (titles(desk), now.document.rois) == ([], ())
    desk.space.redo()
    assert (now.document.window, now.document.pixel) == (seen, (1, 1))
    assert [roi.name for roi in now.document.rois] == ["core"]


def test_undoing_a_calibration_keeps_the_current_ion_on_its_channels(desk):
    now = desk.space.current
    ions.select_typed(now, "101.5 ± 0.05")
    correcting.calibrate(now, analysis.fit_mz_correction([101.5], [102.0]))
    ions.select_typed(now, "102.8")
    undo(desk)
    assert now.document.window.center == pytest.approx(102.8 * 101.5 / 102)


def test_a_drag_or_a_typed_text_is_one_change(desk):
    now, is_down = desk.space.current, [True]
    desk.space.is_dragging = lambda: is_down[0]
    for snr in (6.0, 7.0, 8.0):
        now.set(snr=snr)
    is_down[0] = False
    now.set(snr=9.0)  # as the button comes up
    while desk.timers:
        desk.timers.pop(0)()
    now.set(snr=10.0)
    for text in ("1", "10", "101"):
        now.set(references=text)
    assert len(titles(desk)) == 3
    undo(desk, 2)
    assert (now.document.settings.snr, now.document.settings.references) == (9.0, "")


def test_a_hundred_changes_are_kept_and_a_new_one_ends_redo(desk):
    now = desk.space.current
    for seed in range(1, 121):
        now.set(seed=seed)
    undo(desk, 110)
    assert now.document.settings.seed == 120 - history.DEPTH == 20
    now.set(snr=4.0)
    assert desk.space.history.next(is_undo=False) is None


def test_combining_is_undone_into_the_images_with_their_own_changes(desk, tmp_path):
    first = desk.space.current
    rois.add_shapes(first, [SHAPE])
    second = desk.open(write_mspix(tmp_path / "b.mspix", profiles(1), MZ))
    documents = [first.document, second.document]
    studies.combine(desk.space, [first, second])
    desk.finish()
    studies.rename(desk.space, desk.space.current, {0: "left"})
    desk.finish()
    undo(desk)
    assert list(desk.space.current.image.sections) == ["a", "b"]
    undo(desk)
    assert [item.document for item in desk.space.explorations] == documents
    undo(desk)
    assert desk.space.current.document == replace(
        documents[0], rois=(), layers=documents[0].layers[:1]
    )
    desk.space.close(desk.space.explorations[1])
    assert [change.title for change in desk.space.history.undone] == ["adding core"]


def test_ten_baselines_leave_one_open(desk):
    now, made = desk.space.current, []
    for width in range(20, 30):
        correcting.set_step(now, RemoveBaseline(half_width=width))
        desk.finish()
        made.append(weakref.ref(now.image.source))
    gc.collect()
    assert [reference() is not None for reference in made] == [False] * 9 + [True]


def test_the_steps_after_a_changed_one_are_done_again(desk):
    now, drift = desk.space.current, CorrectDrift(PEAKS, 300.0)
    correcting.set_step(now, drift)
    desk.finish()
    correcting.calibrate(now, fit := analysis.fit_mz_correction([101.5], [101.503]))
    correcting.set_step(now, RemoveBaseline(half_width=30))
    desk.finish()
    with nm.open(now.image.path) as raw:
        own = analysis.correct_drift(
            fit.apply(analysis.remove_baseline(raw, "snip", 30)), PEAKS, 300
        )
        assert now.image.recipe == own.recipe
        window = nm.Window(101.49, 101.51)
        assert np.array_equal(now.image.read(window), own.read(window))


def test_a_step_that_makes_it_worse_is_kept_only_when_asked(desk, monkeypatch):
    monkeypatch.setattr("napari_mspix.processing.drift._WORSE", 0)
    now = desk.space.current
    correcting.set_step(now, step := CorrectDrift(PEAKS[:1], 300.0))
    desk.finish()
    assert now.document.recipe == ()
    assert "made it worse" in now.objection[0]
    assert not [text for _, text in desk.told if "worse" in text]
    now.answer_objection(insists=True)
    assert (now.document.recipe, now.objection) == ((step,), None)


def test_a_known_peak_is_placed_where_it_lay_before_the_drift_correction(desk, tmp_path):
    now = desk.open(write_mspix(tmp_path / "off.mspix", profiles(0), MZ * (1 + 200e-6)))
    correcting.set_step(now, CorrectDrift(PEAKS, 600.0))
    desk.finish()
    ions.select_typed(now, "101.5 ± 0.1")
    correcting.add_known_peak(now, "101.5")
    desk.finish()
    ((position, _, _),) = now.document.settings.known_peaks
    assert position == pytest.approx(101.5 * (1 + 200e-6), rel=20e-6)
