"""Libraries that are installed, but do not load."""

import sys

DLL = "raise ImportError('DLL load failed while importing _core: Module not found.', name='_core')"


def break_library(name, folder, monkeypatch, code=DLL):
    (folder / f"{name}.py").write_text(code)
    monkeypatch.syspath_prepend(folder)
    for module in [own for own in sys.modules if own.partition(".")[0] == name]:
        monkeypatch.delitem(sys.modules, module)
