"""TIFFs and TOFWERK files in a real window: who gets a drop, and what is asked."""

import npe2
import pytest
from numpy.testing import assert_array_equal

from napari_mspix.plugin import host
from napari_mspix.plugin.widgets import importing, parts
from tests.formats.instruments import test_channel_tiff as tiffs
from tests.formats.instruments import test_tofwerk as tofwerk
from tests.formats.instruments import tofdaq


def test_napari_keeps_dropped_tiffs_and_a_folder_of_ions_is_a_study(app, tmp_path, monkeypatch):
    for path in (*tiffs.ordinary_tiffs(tmp_path), tiffs.ome(tmp_path / "a_s0_a1_ac.ome.tiff")):
        readers = npe2.PluginManager.instance().iter_compatible_readers([str(path)])
        assert {reader.plugin_name for reader in readers} == {"napari"}  # so it does not ask which
    assert "*.tiff" in importing.IMAGE_KINDS
    monkeypatch.setattr(host, "ask_which", lambda question, _: pytest.fail(question))
    app.drop(tiffs.steinbock(tmp_path, "ab").parent)
    app.qtbot.waitUntil(lambda: app.current is not None, timeout=60_000)
    files = [section.source.paths[0].name for section in app.document.source.sections]
    assert (files, app.current.image.axis.names) == (["a.tiff", "b.tiff"], tiffs.NAMES)


def test_a_tofwerk_file_is_asked_only_what_it_does_not_say(app, tmp_path, monkeypatch):
    asked = []

    def answer(dialog):
        asked.append(set(dialog.controls))
        dialog.controls["width"].value, dialog.controls["prefer"].value = 10, "87Sr"
        return True

    monkeypatch.setattr(parts.Form, "exec", answer)
    monkeypatch.setattr(host, "ask_which", lambda question, _: pytest.fail(question))
    app.drop(tofdaq.write(tmp_path / "icp.h5", tofwerk.PEAKS, tofwerk.DATA))
    assert_array_equal(app.current.image.read("87Sr"), tofwerk.DATA[..., 4].reshape(3, 10))
    assert asked[0] & {"log", "plane"} == {"log"}
    assert importing.ask(tofwerk.fib(tmp_path), {}, always=False) == {}
    (tmp_path / "logged").mkdir()
    log, table, run = tofwerk.logged(tmp_path / "logged")
    table.unlink()
    app.drop(log, run)
    assert (len(asked), len(app.space.explorations)) == (1, 2)
    assert app.document.source.options == {"log": log.name}
