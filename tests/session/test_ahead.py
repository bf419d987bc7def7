"""The unasked index, the peak that is prepared while stepping, and sketches of a slow scan."""

import queue
import threading
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from napari_mspix.engine import cache
from napari_mspix.model.geometry.region import Region
from napari_mspix.session import ahead, ions, jobs, planes, tasks
from napari_mspix.work.document import CurrentIon
from tests.images import block_sums, write_mspix
from tests.plugin.players import MZ, Desk

CUBE = np.random.default_rng(0).poisson(50, (9, 8, 8)).astype("u2")


@pytest.fixture
def desk():
    yield (desk := Desk())
    desk.close_all()


def opened(desk, tmp_path):
    exploration = desk.open(write_mspix(tmp_path / "a.mspix", CUBE, MZ))
    desk.finish()
    return exploration


@pytest.mark.parametrize(
    ("noticeable", "room", "expected"), [(10, 10**9, True), (10**6, 10**9, False), (10, 10, False)]
)
def test_only_a_small_useful_index_is_built_unasked(
    desk, tmp_path, monkeypatch, noticeable, room, expected
):
    monkeypatch.setattr(ahead, "_NOTICEABLE_ENTRIES", noticeable)
    monkeypatch.setattr(ahead, "_UNASKED_BYTES", room)
    assert opened(desk, tmp_path).image.has_index == expected


def test_an_unasked_index_that_finds_no_room_bothers_nobody(desk, tmp_path, monkeypatch):
    def refuse(*_):
        raise cache.CacheError("full")

    monkeypatch.setattr(ahead, "_NOTICEABLE_ENTRIES", 10)
    monkeypatch.setattr(cache.Entry, "_check_space", refuse)
    assert ahead.gains_by_index(opened(desk, tmp_path).image)
    assert not desk.told


def test_the_next_step_is_shown_without_waiting_for_any_job(desk, tmp_path):
    exploration = opened(desk, tmp_path)

    def shown():
        return exploration.results.get(exploration.document.first(CurrentIon).key)

    ions.step(exploration, 1)
    assert not exploration.results.is_busy(tasks.NEXT)
    for channel in (1, 2):
        desk.finish()
        ions.step(exploration, 1)
        assert_array_equal(shown()[0].pyramid.whole(0), CUBE[..., channel])
    desk.finish()
    ions.set_normalize(exploration, "tic")
    ions.step(exploration, 1)
    assert shown() is None  # what was prepared was not normalised
    desk.finish()
    assert_array_equal(shown()[0].pyramid.whole(0), CUBE[..., 3] / CUBE.sum(axis=2))
    ions.select_typed(exploration, "20 ± 2")
    assert exploration.results.get(tasks.NEXT) is None


@pytest.mark.parametrize("by", [None, "tic"])
def test_a_slow_scan_shows_true_rows_first_and_hatches_the_rest(
    desk, tmp_path, monkeypatch, small_tiles, by
):
    for name in ("FIRST_SKETCH", "SKETCH_PAUSE", "SKETCH_WORTH"):
        monkeypatch.setattr(planes, f"{name}_SECONDS", 0)
    monkeypatch.setattr("napari_mspix.session.pyramid._COARSEST_SIDE", 10)
    cube = np.random.default_rng(0).poisson(5, (37, 30, 8)).astype("u2")
    exploration, seen = desk.open(write_mspix(tmp_path / "a.mspix", cube, MZ)), []
    desk.finish()
    ions.set_normalize(exploration, by)
    ions.select_typed(exploration, "20 ± 2")
    record = exploration.document.first(CurrentIon)
    exploration.changed.connect(
        lambda: seen.append((exploration.plane(record), exploration.results.get(record.key)))
    )
    desk.finish()
    sketches = [(plane.pyramid, held) for plane, held in seen if plane and plane.pyramid.rows_read]
    assert len({pyramid.rows_read for pyramid, _ in sketches}) > 3
    for (pyramid, held), level in product(sketches, (0, 2)):
        divisor = cube.sum(axis=2) if by else np.ones((37, 30))
        expected = block_sums(cube[..., 1], level) / block_sums(divisor, level)
        drawn, rows = pyramid.view(level, Region.whole(expected.shape)), pyramid.rows_read >> level
        assert held is None
        assert_allclose(drawn[:rows], expected[:rows], rtol=1e-6)
        assert not np.isfinite(drawn[rows:]).any()
        assert_allclose(pyramid.levels()[level].compute(), expected)  # only the screen is hatched
    assert np.isinf(sketches[0][0].view(0, Region(0, 37, 0, 30))).any()
    assert exploration.plane(record).pyramid.rows_read is None


def test_the_compiler_gives_way_for_a_while_but_never_on_the_main_thread(monkeypatch):
    slept, listener = [], ahead._GivingWay()
    monkeypatch.setattr(ahead, "time", SimpleNamespace(monotonic=lambda: 5.0, sleep=slept.append))
    monkeypatch.setattr(ahead._GivingWay, "until", 0.0)
    for seconds in (0, 2):
        ahead.give_way(seconds)
        other = threading.Thread(target=listener.on_start, args=[None])
        other.start()
        other.join()
        listener.on_end(None)
    assert slept == [2]


@pytest.mark.parametrize(("awaited", "ends"), [(True, True), (True, False), (False, True)])
def test_an_awaited_result_comes_before_the_next_painting_and_only_once(monkeypatch, awaited, ends):
    monkeypatch.setattr(jobs, "GRACE_SECONDS", 30 if ends else 0.01)
    posted, seen, may_end = queue.SimpleQueue(), [], threading.Event()
    own = jobs.Jobs(SimpleNamespace(post=posted.put))
    work = lambda _: may_end.wait() and "picture"  # noqa: E731
    own.submit(jobs.Job((None, "ion"), "Reading", work, seen.append, awaited=awaited))
    posted.put(lambda: seen.append("painted"))
    if ends:
        may_end.set()
    while len(seen) < 2 or not posted.empty():
        posted.get(timeout=30)()
        if seen:
            may_end.set()
    assert seen == ["picture", "painted"][:: 1 if awaited and ends else -1]
