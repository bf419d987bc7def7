"""Set up a virtual environment in the checkout, and run or test napari-mspix in it.

    python scripts/dev.py run [FILE ...]     open files, or the sample, in napari
    python scripts/dev.py test [ARG ...]     run the tests; arguments go to pytest
    python scripts/dev.py test-oldest        run the widget tests on napari 0.9.2, in .venv-oldest
    python scripts/dev.py windows [ARG ...]  run the tests on Windows' Python under Wine, in
                                             .venv-windows; the window's only if they are named
    python scripts/dev.py peers [ARG ...]    open our files in other programs, in .venv-peers;
                                             with no argument, then run: windows -m system
    python scripts/dev.py lint               ruff, mypy, import-linter and the manifest check
    python scripts/dev.py docs               build the manual as a site, in build/site
    python scripts/dev.py bench [ARG ...]    run the benchmarks
    python scripts/dev.py install[-oldest]   only make .venv, or .venv-oldest

This needs only Python's standard library.
"""

import hashlib
import importlib.util
import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
OLDEST_NAPARI = "napari[pyqt6]==0.9.2"
IS_OLDEST = "".join(sys.argv[1:2]).endswith("-oldest")
VENV = ROOT / (
    ".venv-oldest" if IS_OLDEST else ".venv-peers" if sys.argv[1:2] == ["peers"] else ".venv"
)
BIN = VENV / ("Scripts" if os.name == "nt" else "bin")
#: Whether Wine can run programs for Windows here.
WINE_RUNS_HERE = (sys.platform, platform.machine()) == ("linux", "x86_64")
#: What Qt and OpenGL need on Debian and Ubuntu.
QT_PACKAGES = [
    "fonts-dejavu-core",
    "libdbus-1-3",
    "libegl1",
    "libfontconfig1",
    "libgl1",
    "libgl1-mesa-dri",
    "libglib2.0-0",
    "libxcb-cursor0",
    "libxcb-icccm4",
    "libxcb-keysyms1",
    "libxcb-shape0",
    "libxkbcommon-x11-0",
]
XVFB_PACKAGES = ["xauth", "xvfb"]
#: What M2aia's own libraries need.
M2AIA_PACKAGES = ["libfreetype6", "libgl1", "libgomp1", "liblz4-1", "libx11-6"]
PEER_PACKAGES = ["libpwiz-tools", *M2AIA_PACKAGES]


def main(command: str = "", *arguments: str) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036 (this script runs before anything is installed)
        sys.exit("napari-mspix needs Python 3.11 or later.")
    # Packages are installed uncompiled, which is quicker only if what is used gets compiled once.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    if command == "run":
        return run(list(arguments))
    if command in ("test", "test-oldest"):
        install("dev")
        if IS_OLDEST:
            arguments = ("tests/plugin", *arguments)
        return call(
            *screen(virtual=True),
            BIN / "pytest",
            "-n",
            "auto",
            "--maxprocesses=4",
            "--dist=worksteal",
            *arguments,
        )
    if command == "peers":
        install_system(PEER_PACKAGES)
        install("peers")
        status = call(BIN / "pytest", "peers", *arguments)
        if WINE_RUNS_HERE and not arguments:
            status = max(status, main("windows", "-m", "system"))
        return status
    if command == "windows":
        return call(sys.executable, ROOT / "scripts" / "windows.py", *arguments)
    if command == "lint":
        install("dev")
        checks = [
            ("ruff", "check", "."),
            ("ruff", "format", "--check", "."),
            ("mypy",),
            ("lint-imports",),
            ("npe2", "validate", "src/napari_mspix/napari.yaml", "--imports", "--debug"),
        ]
        return max([call(BIN / tool, *flags) for tool, *flags in checks])
    if command == "docs":
        install("dev")
        strictly = ("--fail-on-warning", "--keep-going", "--quiet", "--fresh-env")
        return call(BIN / "python", "-m", "sphinx", *strictly, "docs", "build/site")
    if command in ("install", "install-oldest"):
        install("dev")
        return 0
    if command == "bench":
        install_system(M2AIA_PACKAGES)
        install("bench")
        return call(*screen(virtual=False), BIN / "python", "-m", "benchmarks", *arguments)
    print(__doc__)
    return 2


def run(arguments: list[str]) -> int:
    install("app")
    prefix = screen(virtual=False)
    if prefix and "--screenshot" not in arguments:
        picture = Path("screenshot.png").resolve()
        print(f"There is no display, so napari runs under Xvfb and saves {picture}.", flush=True)
        arguments += ["--screenshot", str(picture)]
    return call(*prefix, BIN / "napari-mspix", "view", *arguments, folder=Path.cwd())


def install(extra: str) -> None:
    """Make the environment and install into it, unless that was done for this pyproject.toml."""
    stamp = VENV / f"installed-{extra}.txt"
    pins = [OLDEST_NAPARI] if IS_OLDEST else []
    wanted = installation_key(*pins)
    if stamp.exists() and stamp.read_text() == wanted:
        return
    pip = pip_in(make_venv(VENV))
    print(f"Installing into {VENV}; the first time takes a few minutes.", flush=True)
    packages = ("--editable", f".[{extra}]", *pins)
    # uv is many times quicker. It ignores pip's settings, so pip has the last word if it fails.
    uv = (BIN / "python", "-m", "uv", "pip", "install", "--quiet", "--python", BIN / "python")
    is_done = not (own_index(BIN) or call(*pip, "uv") or call(*uv, *packages))
    if not is_done and call(*pip, "--no-compile", *packages):
        sys.exit("The installation failed; pip's message is above.")
    stamp.write_text(wanted)


def installation_key(*pins: str) -> str:
    """Return letters that change whenever the packages must be installed again."""
    facts = (ROOT / "pyproject.toml").read_bytes() + bytes(ROOT) + "".join(pins).encode()
    return hashlib.sha256(facts).hexdigest()


def make_venv(folder: Path) -> Path:
    """Make a virtual environment unless it is there, and return the folder of its programs."""
    if not shutil.which("pip", path=folder / BIN.name):
        if importlib.util.find_spec("ensurepip") is None:  # Debian packages it separately
            install_system(["python3-venv"])
        venv.create(folder, with_pip=True, clear=True, symlinks=os.name != "nt")
    return folder / BIN.name


def pip_in(programs: Path) -> tuple[object, ...]:
    return programs / "python", "-m", "pip", "install", "--quiet", "--disable-pip-version-check"


def own_index(programs: Path) -> str | None:
    """Return where pip has been told to take its packages from, if that is not PyPI."""
    command = [programs / "python", "-m", "pip", "config", "list"]
    settings = subprocess.run(command, capture_output=True, text=True).stdout
    found = re.search(r"\.index-url=['\"](.*)['\"]", settings)
    return found[1] if found else None


def screen(virtual: bool, size: str = "1366x768") -> list[str]:
    """Make sure that Qt can show a window, and return the command to put in front, if any."""
    if not sys.platform.startswith("linux"):
        return []
    has_display = bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))
    install_system(QT_PACKAGES + ([] if has_display else XVFB_PACKAGES))
    if has_display and not (virtual and shutil.which("xvfb-run")):
        return []
    if not shutil.which("xvfb-run"):
        sys.exit("There is no display. Install Xvfb, with its xvfb-run command, and try again.")
    os.environ["QT_QPA_PLATFORM"] = "xcb"
    return ["xvfb-run", "--auto-servernum", f"--server-args=-screen 0 {size}x24"]


def install_system(packages: list[str]) -> None:
    """Install whichever Debian packages are missing, or say how to."""
    if not (shutil.which("apt-get") and shutil.which("dpkg-query")):
        return
    query = ["dpkg-query", "--show", "--showformat=${db:Status-Status} ${Package}\n"]
    listed = subprocess.run(query, capture_output=True, text=True, check=True).stdout.splitlines()
    # Newer releases add t64 to some names.
    present = {
        line.split()[1].removesuffix("t64") for line in listed if line.startswith("installed")
    }
    if not (missing := [name for name in packages if name not in present]):
        return
    steps = [
        ["apt-get", "update", "-qq"],
        ["apt-get", "install", "-y", "-qq", "--no-install-recommends", *missing],
    ]
    sudo = [] if os.geteuid() == 0 else ["sudo", "--non-interactive"]
    allowed = not sudo or (shutil.which("sudo") and not call(*sudo, "true"))
    os.environ["DEBIAN_FRONTEND"] = "noninteractive"
    if allowed:
        call(*sudo, *steps[0])  # one unreachable list need not stop the rest
    if not allowed or call(*sudo, *steps[1]):
        commands = " && ".join(f"sudo {shlex.join(step)}" for step in steps)
        sys.exit(f"Some system packages are missing. Run this, then try again:\n\n    {commands}")


def call(*command: object, folder: Path = ROOT) -> int:
    return abs(subprocess.run([str(part) for part in command], cwd=folder, check=False).returncode)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
