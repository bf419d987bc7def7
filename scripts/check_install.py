"""Install the committed project as a user would, outside the checkout, and try it.

It makes clean environments from a built wheel and from a local git URL. The first also gets the
lowest napari that is declared and, once the command line has worked without Qt, PySide6 for the
widget tests. This takes several minutes, so it is not part of ``.ci/run``.
"""

import os
import re
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

import dev

WITHOUT_QT = """
import importlib.util, sys
import napari_mspix as nm
assert not [name for name in sys.modules if name.startswith(("napari.", "qtpy", "magicgui"))]
assert not any(map(importlib.util.find_spec, ("PyQt5", "PyQt6", "PySide6")))
assert "site-packages" in nm.__file__
nm.write(nm.sample_image(), "sample.mspix", roi=nm.Roi.rectangle((100, 100), (160, 180)))

from npe2 import PluginManager
plugins = PluginManager.instance()
plugins.discover()
assert plugins["napari-mspix"].contributions.readers
"""
COMMANDS = (
    "info sample.mspix",
    "validate sample.mspix",
    "index sample.mspix",
    "ion-image sample.mspix --mz Na+ --da 0.1 -o sodium.ome.tif",
    "spectrum sample.mspix -o spectrum.csv",
    "convert sample.mspix sample.imzML",
    "cache clear",
)


def main() -> None:
    lowest = re.findall(r'"napari>=([\d.]+)"', (dev.ROOT / "pyproject.toml").read_text())[0]
    url = f"git+{dev.ROOT.as_uri()}"
    with tempfile.TemporaryDirectory() as name:
        top = Path(name)
        os.environ["NAPARI_MSPIX_CACHE"] = str(top / "cache")
        run(top, sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", url)
        wheel = next(top.glob("*.whl"))
        python = check(top / "wheel", [wheel, f"napari=={lowest}"], "PySide6")
        install(python, "distributed", "psutil", "pyimzML", "pytest", "pytest-qt", "pytest-xdist")
        run(dev.ROOT, *dev.screen(virtual=True), python, "-m", "pytest", "-n", "2", "tests/plugin")
        check(top / "git", [url], "PyQt6")
    print("Both installations work.")


def check(folder: Path, requirements: list[object], binding: str) -> Path:
    venv.create(folder / "venv", with_pip=True)
    scripts = folder / "venv" / dev.BIN.name
    install(scripts / "python", *requirements)
    run(folder, scripts / "python", "-c", WITHOUT_QT)
    for command in COMMANDS:
        run(folder, scripts / "napari-mspix", *command.split())
    install(scripts / "python", binding)
    run(
        folder, *dev.screen(virtual=True), scripts / "napari-mspix", "view", "--screenshot", "a.png"
    )
    if not (folder / "a.png").stat().st_size:
        sys.exit("The screenshot of the sample is empty.")
    return scripts / "python"


def install(python: Path, *requirements: object) -> None:
    run(python.parent, python, "-m", "pip", "install", "--quiet", *requirements)


def run(folder: Path, *command: object) -> None:
    subprocess.run([str(part) for part in command], cwd=folder, check=True)


if __name__ == "__main__":
    main()
