import multiprocessing
import sys
import threading
import time

import pytest

import napari_mspix as nm
from napari_mspix.engine.threads import parallel


def test_threads_are_used_again():
    used = {
        own
        for _ in range(200)
        for own in parallel.imap(lambda _: threading.current_thread(), range(9))
    }
    assert len(used) <= parallel.THREADS


def test_a_task_may_wait_for_tasks_of_its_own():
    def count(depth):
        return sum(parallel.imap(count, [depth - 1] * 3)) if depth else 1

    assert count(5) == 3**5


def test_no_task_outlives_a_failure():
    running, started = [], threading.Event()

    def task(number):
        if not number:
            started.wait(30)
            raise KeyError
        running.append(number)
        started.set()
        time.sleep(0.02)
        running.remove(number)

    with pytest.raises(KeyError):
        list(parallel.imap(task, range(9), threads=2))
    assert not running


def totals(path):
    with nm.open(path) as image:
        window = nm.Window(0, 99)
        return image.ion_image(window).compute().sum(), image.read(window).sum()


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not fork by default")
@pytest.mark.filterwarnings("ignore:.*use of fork")
def test_a_forked_process_does_not_wait_for_its_parents_threads(scan, cube, small_tiles):
    assert totals(scan) == (cube.sum(),) * 2
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(totals, [scan]).get(30) == (cube.sum(),) * 2
