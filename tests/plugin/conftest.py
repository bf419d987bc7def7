import numpy as np
import pytest
from napari.utils.notifications import notification_manager
from npe2 import PluginManifest
from qtpy.QtCore import QEvent, QPoint, QPointF, Qt, QTimer
from qtpy.QtGui import QMouseEvent
from qtpy.QtWidgets import QAbstractItemView, QApplication, QMenu, QWidget

from napari_mspix.plugin import add_mass_image, host, show_explorer
from napari_mspix.plugin.layers.link import link_of
from napari_mspix.plugin.widgets import importing, parts
from napari_mspix.session import rois


class Driver:
    """A real viewer, and what a user does to it."""

    def __init__(self, viewer, qtbot):
        self.viewer, self.qtbot, self.link = viewer, qtbot, link_of(viewer)
        self.space, self.errors = self.link.workspace, []

    @property
    def explorer(self):
        return show_explorer(self.viewer)

    @property
    def dock(self):
        return host.show_dock(self.viewer, "Analysis")

    @property
    def messages(self):
        return self.dock.messages

    @property
    def rois(self):
        return self.panel("rois")

    @property
    def ions(self):
        return self.panel("ions")

    @property
    def normalize(self):
        self.panel("history")
        return self.dock.steps[1].bar.normalize.native

    @property
    def files(self):
        """The list of the open images."""
        self.panel("sections")
        return self.dock.steps[0].bar.file.native

    @property
    def current(self):
        return self.space.current

    @property
    def document(self):
        return self.current.document

    @property
    def scene(self):
        return self.link.scenes[self.current]

    @property
    def live(self):
        """The layer of the current ion."""
        return self.scene.current_ion.layer

    @property
    def kept(self):
        return [self.scene.bindings[record.key].layer for record in self.document.kept]

    @property
    def shapes(self):
        """The layer that ROIs are drawn in."""
        key = rois.drawing_of(self.current)
        return self.scene.bindings[key].layer

    @property
    def spectra(self):
        return [self.current.results.get(roi.key) for roi in self.document.areas]

    def panel(self, name):
        return self.dock.show_panel(name)

    def choose(self, owner, *titles):
        """Choose an entry from a button's menu or a table's, by how its titles begin."""
        menu = (
            owner.findChild(QMenu, "context menu") if isinstance(owner, QAbstractItemView) else None
        )
        menu = menu or getattr(owner, "native", owner).menu()
        menu.aboutToShow.emit()
        for title in titles:
            action = next(action for action in menu.actions() if action.text().startswith(title))
            assert action.isEnabled(), title
            menu = action.menu()
        action.trigger()
        self.settle()

    def export(self, *titles):
        self.choose(self.dock.toolbar.work.export, *titles)

    def save(self):
        self.click(self.dock.toolbar.work.save_work)

    def answer(self, text):
        """Press a button under the message."""
        next(b for b in self.messages.answers if b.text() == text and not b.isHidden()).click()
        self.settle()

    def drop(self, *paths):
        """Open files as napari does when a user drops them."""
        qt_viewer, dropped = self.viewer.window._qt_viewer, []

        def drop():
            qt_viewer._qt_open(list(map(str, paths)), stack=False, plugin="napari-mspix")
            dropped.append(True)

        QTimer.singleShot(0, drop)
        host.run_until(lambda: dropped and not importing._gathered and self.link.idle, frames=2)

    def settle(self):
        """Wait until all background work has ended and the canvas has been drawn."""
        for _ in range(2):
            self.qtbot.waitUntil(lambda: self.link.idle, timeout=100_000)
            self.qtbot.wait(20)
        self.qtbot.waitUntil(lambda: self.link.idle, timeout=100_000)

    def open(self, path):
        layers = self.viewer.open(path, plugin="napari-mspix")
        self.settle()
        return layers[0] if layers else None

    def type(self, text):
        box = self.explorer.bar.mz.native
        box.setText(text)
        self.qtbot.keyClick(box, Qt.Key.Key_Return)
        self.settle()

    def click(self, button):
        button.native.click()
        self.settle()

    def on_plot(self, mz):
        """Return where an m/z is on the explorer's plot."""
        plot = self.explorer.plot
        point = plot.mapFromScene(plot.box.mapViewToScene(plot.box.viewRect().center()))
        low, high = plot.box.viewRange()[0]
        return QPoint(
            round(point.x() + (mz - (low + high) / 2) / (high - low) * plot.box.width()), point.y()
        )

    def drag(self, widget, start, end, modifier=Qt.KeyboardModifier.NoModifier):
        self.qtbot.wait(30)
        _move(widget, start, modifier, Qt.MouseButton.NoButton)
        self.qtbot.mousePress(widget, Qt.MouseButton.LeftButton, modifier, start)
        for step in range(1, 5):
            self.qtbot.wait(20)  # pyqtgraph drops moves that come sooner
            _move(widget, start + (end - start) * (step / 4), modifier)
        self.qtbot.mouseRelease(widget, Qt.MouseButton.LeftButton, modifier, end)
        self.settle()

    def on_canvas(self, row, column):
        """Return the canvas widget, and where a pixel of the current image is on it."""
        canvas, camera = self.viewer.window._qt_viewer.canvas.native, self.viewer.scene.camera
        y, x = (
            self.scene.reference.data_to_world((row, column)) - np.array(camera.center[-2:])
        ) * camera.zoom
        return canvas, QPoint(round(canvas.width() / 2 + x), round(canvas.height() / 2 + y))

    def take_error(self):
        return self.errors.pop()


def _move(widget, point, modifier, held=Qt.MouseButton.LeftButton):
    # QTest's own mouseMove forgets the modifier keys, and moves the real pointer, which tests
    # that run at the same time share.
    where = (QPointF(point), QPointF(widget.mapToGlobal(point)))
    buttons = (Qt.MouseButton.NoButton, held)
    QApplication.sendEvent(widget, QMouseEvent(QEvent.Type.MouseMove, *where, *buttons, modifier))


@pytest.fixture(scope="session")
def manifests():
    return [PluginManifest.from_distribution(name) for name in ("napari", "napari-mspix")]


@pytest.fixture
def app(make_napari_viewer, npe2pm, qtbot, manifests):
    for manifest in manifests:
        npe2pm.register(manifest)
    viewer = make_napari_viewer(show=True)
    viewer.window.resize(1366, 768)
    driver = Driver(viewer, qtbot)
    qtbot.keyClick(QWidget(), Qt.Key.Key_A)  # or Qt takes the last test's Ctrl to be still held

    def record(notification):
        """Qt hands napari what a slot raises."""
        if getattr(notification, "exception", None):
            driver.errors.append(notification.message)

    def told(notice):
        if notice.level == "error":
            driver.errors.append(notice.text)

    notification_manager.notification_ready.connect(record)
    driver.space.told.connect(told)
    yield driver
    driver.settle()
    viewer.layers.clear()
    driver.settle()
    notification_manager.notification_ready.disconnect(record)
    assert not driver.errors


@pytest.fixture
def tissue(app, sample):
    """The sample, open in the viewer."""
    add_mass_image(app.viewer, sample)
    app.settle()
    return sample


@pytest.fixture
def save_as(monkeypatch, tmp_path):
    """Answer the next file dialogs with a name in the test's folder."""

    def answer(name):
        for dialog in ("ask_save_path", "ask_open_path"):
            monkeypatch.setattr(parts, dialog, lambda *_: tmp_path / name)
        monkeypatch.setattr(parts, "ask_open_paths", lambda *_: [tmp_path / name])
        return tmp_path / name

    return answer
