import subprocess
import sys

import pytest

from tests.plugin.players import Desk, Player


@pytest.mark.parametrize("seed", range(2))
def test_what_is_shown_exported_and_scripted_agrees_whatever_the_user_does(tmp_path, seed):
    desk = Desk()
    Player(desk, tmp_path, seed).play(150)
    desk.close_all()


def test_the_state_loads_neither_qt_nor_napari():
    code = (
        "import sys, napari_mspix.session.workspace, napari_mspix.session.exports;"
        "print({'napari', 'qtpy', 'PyQt6', 'magicgui'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
