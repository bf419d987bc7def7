"""The table that every panel shows its rows in."""

import pytest
from qtpy.QtCore import Qt

from napari_mspix.plugin.widgets.table_view import Column, TableView

ROWS = [("ion", "iiiiiiiii", n / 7) for n in range(300)]


@pytest.fixture
def table(qtbot):
    table = TableView(Column("Ion"), Column("In"), Column("Mean", ".3g"), sortable=True)
    qtbot.addWidget(table)
    table.resize(500, 200)
    table.set_rows([*ROWS, ("ion", None, float("nan"))])
    table.show()
    return table


@pytest.mark.parametrize("n_more", [0, 1], ids=["in place", "longer"])
def test_a_column_has_room_for_its_widest_text_however_far_down(qtbot, table, n_more):
    table.set_rows([*ROWS, *ROWS[:n_more], ("ion", "WWWWW", -1.38e14)])
    last = [table.model().index(len(ROWS) + n_more, column) for column in (1, 2)]
    assert [cell.data() for cell in last] == ["WWWWW", "-1.38e+14"]
    qtbot.waitUntil(
        lambda: all(
            table.columnWidth(c.column()) >= table.sizeHintForIndex(c).width() for c in last
        )
    )


def test_sorting_keeps_the_selection_and_chooses_nothing_anew(qtbot, table):
    table.select([3, 5])
    with qtbot.assertNotEmitted(table.chosen):
        table.sortByColumn(2, Qt.SortOrder.DescendingOrder)
    assert (table.order[0], table.selected()) == (299, [3, 5])
    assert table.rowAt(0) == 0
