"""Run the tests on Python for Windows, under Wine. `python scripts/dev.py windows` starts this.

Everything is kept in .venv-windows, which is safe to delete.
"""

import os
import select
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import dev

FOLDER = dev.ROOT / ".venv-windows"
PYTHON = FOLDER / "python"
SITE = PYTHON / "Lib" / "site-packages"
VERSION = "3.12"
#: Wine, and the linker for `supply_random_bytes`.
PACKAGES = ["binutils-mingw-w64-x86-64", "wine", "wine64"]
LINKER = "x86_64-w64-mingw32-ld"
#: Later releases of Qt need the ICU library that comes with Windows, and Wine 8 has none.
QT = "PyQt6==6.9.*"
#: Wine 8 ends the process at CopyFile2, and when Qt asks for the accent colour.
STARTUP = """
import _winapi, os
del _winapi.CopyFile2
if "NAPARI_MSPIX_WINDOW" in os.environ:
    from PyQt6.QtGui import QGuiApplication
    QGuiApplication.setDesktopSettingsAware(False)
"""
#: It has room for a window of 1366 × 768 with its frame.
SCREEN = "1600x900"
#: The first slows every look at a file. The others open dialogs or add menus.
SWITCHED_OFF = ("mountmgr.sys", "mscoree", "mshtml", "winedbg.exe", "winemenubuilder.exe")
#: What Windows programs get of this machine's environment. The rest would hold Linux paths.
INHERITED = ("DISPLAY", "HOME", "NAPARI_MSPIX_DAMAGE_ROUNDS", "PATH", "WINEDEBUG", "XAUTHORITY")


def main(*arguments: str) -> int:
    install()
    has_window = any(Path(name).parts[:2] == ("tests", "plugin") for name in arguments)
    left_out = () if has_window else ("--ignore=tests/plugin",)
    # Wine lists a folder slowly, and pytest lists all that it has kept before every test.
    settings = ("tmp_path_retention_policy=failed", f"cache_dir={on_windows(FOLDER / 'pytest')}")
    options = [f"--override-ini={setting}" for setting in settings]
    pytest = (PYTHON / "python.exe", "-m", "pytest", *options, *left_out)
    return wine(*pytest, *arguments, has_window=has_window)


def install() -> None:
    """Do whichever parts of the installation are missing or out of date."""
    if not dev.WINE_RUNS_HERE:
        sys.exit("This needs Linux on x86-64. On Windows itself, use `python scripts/dev.py test`.")
    has_python = (PYTHON / "installed.txt").exists()
    if not (has_python or shutil.which("micromamba")):
        sys.exit(
            "Python for Windows comes from conda-forge, by way of micromamba, which is missing.\n"
            "It is a single program: get it as the mamba manual says under 'Micromamba "
            "Installation', or with\n\n    conda install -c conda-forge micromamba\n\n"
            "Put it on the PATH, then try again."
        )
    dev.install_system(PACKAGES)
    if missing := [name for name in ("wine", LINKER) if not shutil.which(name)]:
        sys.exit(f"Install 64-bit Wine and MinGW's binutils; {missing[0]} is not on the PATH.")
    if not has_python:
        install_python()
    stamp = SITE / "installed.txt"
    if not (stamp.exists() and stamp.read_text() == dev.installation_key(QT, STARTUP)):
        install_packages()
        stamp.write_text(dev.installation_key(QT, STARTUP))


def install_python() -> None:
    print(f"Installing into {FOLDER}; the first time takes a few minutes.", flush=True)
    shutil.rmtree(PYTHON, ignore_errors=True)
    FOLDER.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=FOLDER) as downloads:
        where = ("--root-prefix", downloads, "--prefix", PYTHON, "--platform", "win-64")
        what = ("--override-channels", "--channel", "conda-forge", f"python={VERSION}")
        require("micromamba", "create", "--quiet", "--yes", *where, *what)
    supply_random_bytes()
    # `platform` asks WMI if it can, and Wine 8 ends the process at that question.
    (PYTHON / "DLLs" / "_wmi.pyd").unlink()
    if wine("winecfg", "-v", "win10"):
        sys.exit("Wine did not start; run this again with WINEDEBUG=err+all to see why.")
    (PYTHON / "installed.txt").touch()


def supply_random_bytes() -> None:
    """Libraries written in Rust import ProcessPrng. Wine 8 has it only under an older name."""
    exports = FOLDER / "bcryptprimitives.def"
    exports.write_text("EXPORTS ProcessPrng=advapi32.SystemFunction036\n")
    require(LINKER, "--dll", "--entry=0", "--output", PYTHON / "bcryptprimitives.dll", exports)


def install_packages() -> None:
    """Unpack the wheels for Windows from this side, where that is far quicker."""
    tools = dev.make_venv(FOLDER / "uv")
    require(*dev.pip_in(tools), "uv")
    target = ("--target", SITE, "--python-platform", "windows", "--python-version", VERSION)
    uv = (tools / "python", "-m", "uv", "pip", "install", "--quiet", "--python", tools / "python")
    index = ("--default-index", own) if (own := dev.own_index(tools)) else ()
    require(*uv, *index, *target, "--editable", ".[dev]", QT)
    for link in SITE.glob("*napari_mspix*.pth"):
        link.write_text(on_windows(dev.ROOT / "src"), "utf-8")
    (SITE / "sitecustomize.py").write_text(STARTUP)


def wine(*command: object, has_window: bool = False) -> int:
    """Run a Windows program in the checkout, pass on what it prints, and return its status."""
    settings = {"WINEDEBUG": "-all"} | {n: os.environ[n] for n in INHERITED if n in os.environ}
    settings |= {
        "LC_ALL": "C.UTF-8",  # Wine reads file names in this encoding
        "WINEPREFIX": str(FOLDER / "wine"),
        "WINEPATH": f"{on_windows(PYTHON)};{on_windows(PYTHON / 'Library' / 'bin')}",
        # Wine 8's own C runtime is too incomplete for numpy, so conda-forge's is taken.
        "WINEDLLOVERRIDES": f"ucrtbase=native,builtin;{','.join(SWITCHED_OFF)}=",
        "PYTHONPYCACHEPREFIX": on_windows(FOLDER / "bytecode"),
        "PYTHONUNBUFFERED": "1",
    }
    if data := os.environ.get("NAPARI_MSPIX_TEST_DATA"):
        settings["NAPARI_MSPIX_TEST_DATA"] = on_windows(Path(data).absolute())
    if has_window:
        settings["NAPARI_MSPIX_WINDOW"] = "1"
    screen = dev.screen(virtual=True, size=SCREEN) if has_window else []
    # Python fails to start on some kinds of standard stream, and never on a pipe.
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    parts = [*screen, "wine", *map(str, command)]
    with subprocess.Popen(parts, cwd=dev.ROOT, env=settings, **pipes) as process:
        process.stdin.close()
        relay(process)
    return abs(process.returncode)


def relay(process: subprocess.Popen[bytes]) -> None:
    """Print a program's output until it ends. Wine's services may keep its pipe open for longer."""
    while True:
        has_ended = process.poll() is not None
        is_ready = select.select([process.stdout], [], [], 0.2)[0]
        if printed := is_ready and process.stdout.read1():
            sys.stdout.buffer.write(printed.replace(b"\r\n", b"\n"))
            sys.stdout.flush()
        elif has_ended or is_ready:
            return


def on_windows(path: Path) -> str:
    """Return the name that Wine gives an absolute path."""
    return "Z:" + str(path).replace("/", "\\")


def require(*command: object) -> None:
    if dev.call(*command):
        sys.exit("The installation failed; the message is above.")


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
