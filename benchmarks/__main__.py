"""Generate the data, run the suites and print a table: ``python -m benchmarks [SUITE ...]``."""

import argparse
import importlib
import os
import platform
import shutil
import tempfile
from pathlib import Path

import psutil

from benchmarks.harness import Run
from napari_mspix import compiler

#: Each is a module here with a function ``run(bench: Run)``.
SUITES = (
    "sims",
    "giga",
    "scaling",
    "viewer",
    "clicks",
    "first",
    "rois",
    "cells",
    "analysis",
    "imzml",
    "rivals",
    "orbitrap",
    "annotation",
    "tissue",
    "registration",
    "planes",
    "iontof",
    "profile",
    "timstof",
    "writing",
    "study",
    "mzmlb",
    "linescans",
    "laser",
    "dense",
    "growth",
    "refusals",
)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; by default all")
    parser.add_argument("--toy", action="store_true", help="tiny data, to see that it all runs")
    parser.add_argument("--keep", type=Path, help="keep the data in this folder, and reuse it")
    options = parser.parse_args(arguments)
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"there is no suite {unknown.pop()}")

    folder = options.keep or Path(tempfile.mkdtemp(prefix="napari-mspix-benchmarks-"))
    folder.mkdir(parents=True, exist_ok=True)
    os.environ["NAPARI_MSPIX_CACHE"] = str(folder / "cache")
    compiler.PATIENCE = 0  # rows time the kernels, unless they start a process of their own
    memory = psutil.virtual_memory().total / 2**30
    print(f"{platform.platform()}, {os.cpu_count()} cores, {memory:.0f} GiB\n")
    print("| Work | Ours | Against | Result | Target |\n|---|---|---|---|---|")
    try:
        for suite in options.suites or SUITES:
            importlib.import_module(f"benchmarks.{suite}").run(Run(folder, options.toy))
    finally:
        if options.keep is None:
            shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main()
