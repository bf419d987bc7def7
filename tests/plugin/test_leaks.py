import gc
import subprocess
import sys
import threading

import psutil
import pytest

import napari_mspix as nm
from napari_mspix.engine.threads import parallel
from napari_mspix.session.pyramid import Pyramid

CLOSE_WHILE_BUSY = """
import sys, threading, napari
from qtpy.QtCore import QTimer
from napari_mspix.engine.stored import index
from napari_mspix.plugin.layers.link import link_of
from napari_mspix.session.analyses import build_index

started = threading.Event()
def endless(source, folder, progress):
    started.set()
    while not threading.Event().wait(0.01):
        progress(0.5)
index.build = endless

viewer = napari.Viewer()
viewer.open(sys.argv[1], plugin="napari-mspix")
build_index(link_of(viewer).workspace.current)
assert started.wait(100)
QTimer.singleShot(0, viewer.window._qt_window.close)
napari.run()
"""


def alive(kind):
    gc.collect()
    return sum(type(item) is kind for item in gc.get_objects())


def count_threads():
    """A few pools of workers are kept for good."""
    return sum(not own.name.startswith(parallel.THREAD_NAME) for own in threading.enumerate())


@pytest.mark.long
def test_a_thousand_drags_and_many_openings_leave_nothing_behind(app, scan):
    app.open(scan)
    app.type("20")
    before = count_threads(), alive(Pyramid), alive(nm.MassImage)
    n_files = len(psutil.Process().open_files())
    for step in range(1000):
        app.explorer.plot.dragged.emit(10 + step / 20, 25 + step / 20)
        if step % 25 == 0:
            app.qtbot.wait(1)
    for _ in range(5):
        app.viewer.layers.remove(app.open(scan))
    app.settle()
    assert app.live.metadata["ion"].window == nm.Window(59.95, 74.95)
    assert count_threads() <= before[0]
    assert alive(Pyramid) <= before[1]
    assert alive(nm.MassImage) <= before[2]
    assert len(psutil.Process().open_files()) <= n_files


def test_closing_napari_stops_work_that_would_never_end(scan, cache_folder, tmp_path, monkeypatch):
    monkeypatch.setenv("NAPARI_CONFIG", str(tmp_path / "settings.yaml"))
    monkeypatch.setenv("NAPARI_APPLICATION_CONFIRM_CLOSE_WINDOW", "false")
    subprocess.run([sys.executable, "-c", CLOSE_WHILE_BUSY, scan], check=True, timeout=200)
    assert not list(cache_folder.rglob("index*/"))
