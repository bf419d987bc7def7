"""The random sequences again, through the real widgets and layers."""

from importlib.metadata import version

import numpy as np
from numpy.testing import assert_allclose
from qtpy.QtWidgets import QApplication

from napari_mspix.plugin import layer_rois
from napari_mspix.plugin.layers.computed import unmarked
from napari_mspix.work.document import Drawing
from tests.plugin.players import Desk, Player


class WindowDesk(Desk):
    def __init__(self, app):
        self.app, self.space, self.waiting, self.told = app, app.space, [], []
        self.space.jobs._start = self.waiting.append

    def deliver(self):
        QApplication.processEvents()
        while self.app.link._host.pending:
            QApplication.processEvents()
        while self.app.errors:
            self.tell("error", self.app.take_error())

    def open(self, path):
        self.app.viewer.open(path, plugin="napari-mspix")

    restore = open

    def close_all(self):
        self.app.viewer.layers.clear()
        self.finish()


class WindowPlayer(Player):
    @property
    def app(self):
        return self.desk.app

    def do_choose(self):
        self.app.explorer.bar.mz.value = self.typed()
        self.app.explorer.bar.mz.native.returnPressed.emit()

    def do_keep(self):
        self.app.explorer.bar.keep.native.click()

    def on_layer(self, layer):
        """Return corners that lie on the image as it is seen, in a layer's own coordinates."""
        image = self.app.scene.reference
        return np.array([layer.world_to_data(image.data_to_world(p)) for p in self.corners()])

    def do_draw(self):
        kind, layer = self.pick(["rectangle", "ellipse", "polygon"]), self.app.shapes
        layer.add(self.on_layer(layer), shape_type=kind)

    def do_move(self):
        if (layer := self.app.shapes).nshapes:
            layer.data = [self.on_layer(layer), *layer.data[1:]]

    def do_move_a_layer(self):
        layer = self.pick([*self.app.scene.computed, self.app.shapes])
        layer.translate = layer.translate + self.random.integers(-1, 2, 2) * layer.scale

    def do_normalise(self):
        box = self.app.normalize
        box.setCurrentText(self.pick(["none", "TIC", "maximum"]))

    def do_change_statistic(self):
        self.app.explorer.spectrum.statistic.value = self.pick(["mean", "sum", "max"])

    def do_compare(self):
        self.app.panel("comparison").compare.native.click()

    def do_remove_a_layer(self):
        layer = self.pick([binding.layer for binding in self.app.scene.bindings.values()])
        if self.app.scene.computed != [layer]:
            self.app.viewer.layers.remove(layer)

    def do_switch_file(self):
        self.app.files.setCurrentIndex(self.pick([0, 1]))

    def do_close_a_dock(self):
        dock = self.pick([self.app.explorer, self.app.dock])
        before = self.space.work()
        dock.parentWidget().destroyOnClose()
        assert self.space.work() == before

    def shown_ion(self, record):
        binding = self.app.scene.bindings.get(record.key)
        is_on_its_way = self.space.jobs.is_busy((self.now.results, record.key))
        if binding is None or is_on_its_way or unmarked(binding.layer.name) != binding.layer.name:
            return None
        return np.asarray(binding.layer.data[0])

    def shown_spectra(self):
        explorer, document = self.app.explorer, self.now.document
        assert explorer.plot.getAxis("left").labelText.startswith(document.settings.statistic)
        assert (self.app.normalize.currentText() == "none") == (not document.normalize)
        assert [row[1] for row in self.app.rois.table.rows] == [r.name for r in document.areas]
        assert sum(row[1] is not None for row in self.app.ions.table.rows) == len(document.kept)
        if drawing := document.first(Drawing):
            seen = layer_rois(self.app.scene.bindings[drawing.key].layer, self.app.scene.reference)
            drawn = [roi for roi in document.rois if roi.parts]
            assert set(seen) == {roi.name for roi in drawn}
            for roi in drawn:
                spectra = (self.now.image.spectrum(r) for r in (seen[roi.name], self.now.roi(roi)))
                assert_allclose(*(spectrum.intensity for spectrum in spectra))
        return {t.name: t.spectrum for t in explorer.plot.traces if not t.is_outdated}


def test_layers_widgets_exports_and_a_script_agree_whatever_the_user_does(app, tmp_path):
    # A sequence takes most of a minute, so each napari that CI tests plays another.
    desk, seed = WindowDesk(app), int(version("napari").split(".")[1]) % 2
    try:
        WindowPlayer(desk, tmp_path, seed).play(80)
    finally:
        desk.close_all()
