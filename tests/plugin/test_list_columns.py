import pytest
from qtpy.QtWidgets import QApplication

from napari_mspix.plugin.widgets.panels.ions.list_columns import ColumnsDialog


@pytest.fixture
def panel(app, scan):
    app.open(scan)
    return app.ions


def answer(monkeypatch, choose):
    monkeypatch.setattr(ColumnsDialog, "ask", lambda dialog: choose(dialog) or True)


def listed(app):
    app.settle()
    return [(target.name, str(target)) for target in app.document.mass_list]


def test_the_panel_says_which_column_is_what_and_the_user_changes_it(
    app, panel, monkeypatch, save_as
):
    text = "Input Mass,Matched Mass,Delta,Name\n20.01,20,0.01,неон"
    save_as("list.csv").write_text(text, "cp1251")
    app.choose(panel.list, "Open")
    assert listed(app)[0][1] == "20"
    assert app.space.log[-1].text.endswith("Columns: Matched Mass as m/z, Name.")

    def choose(dialog):
        dialog.encoding.setCurrentText("Cyrillic")
        for box, meaning in zip(dialog.meanings, ("m/z", "not used", "± Da"), strict=False):
            box.setCurrentText(meaning)

    answer(monkeypatch, choose)
    app.choose(panel.list, "Columns")
    assert listed(app) == [("неон", "20.01 ± 0.01 Da")]
    assert app.space.log[-1].text.endswith("Input Mass as m/z, Delta as ± Da, Name.")


def test_a_list_that_is_refused_asks_about_its_columns(app, panel, monkeypatch):
    QApplication.clipboard().setText("m/z\tsearch window\n20\t0.4")
    asked = []
    monkeypatch.setattr(ColumnsDialog, "ask", lambda dialog: asked.append(dialog._problem))
    app.choose(panel.list, "Paste")
    assert (listed(app), "may give the ions' widths" in asked[0]) == ([], True)
    answer(monkeypatch, lambda dialog: dialog.meanings[1].setCurrentText("full width, Da"))
    app.choose(panel.list, "Paste")
    assert listed(app) == [("", "20 ± 0.2 Da")]
