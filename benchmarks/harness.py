"""Timing, memory and reporting, shared by the suites."""

import multiprocessing
import os
import shutil
import statistics
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

_LAST_RELEASE = "3823712"


@dataclass(frozen=True)
class Run:
    """Where a suite puts its data, and whether it should be tiny."""

    folder: Path
    toy: bool

    def faster(
        self, work: str, ours: float, name: str, theirs: float, target: float | None
    ) -> None:
        """Report a time that should be `target` times shorter than another."""
        result = f"{theirs / ours:.3g}× faster"
        goal = (f"{target:g}×", theirs / ours >= target) if target else ("", True)
        self.row(work, seconds(ours), f"{name}, {seconds(theirs)}", result, *goal)

    def within(self, work: str, ours: float, name: str, base: float, target: float | None) -> None:
        """Report a time that should be at most `target` times another."""
        goal = (f"≤ {target:g}×", ours / base <= target) if target else ("", True)
        self.row(work, seconds(ours), f"{name}, {seconds(base)}", f"{ours / base:.3g}×", *goal)

    def memory(self, work: str, peak: int, limit: float | None) -> None:
        """Report private memory, in bytes, against a limit in gigabytes."""
        goal = (f"< {limit:g} GB", peak < limit * 1e9) if limit else ("", True)
        self.row(f"{work}, private memory", f"{peak / 1e9:.2f} GB", "", "", *goal)

    def row(self, work: str, ours: str, against: str, result: str, target: str, met: bool) -> None:
        verdict = "" if met or self.toy else " **missed**"
        print(f"| {work} | {ours} | {against} | {result} | {target}{verdict} |", flush=True)


def seconds(duration: float) -> str:
    return f"{duration:.3g} s" if duration >= 1 else f"{duration * 1000:.3g} ms"


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """Return how long a call takes, and its result."""
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


def median_time(function: Callable[[Any], Any], inputs: Iterable[Any]) -> float:
    """Return the median time of one call for each input. Vary them, so that no cache answers."""
    return statistics.median(timed(function, item)[0] for item in inputs)


def private_memory() -> int:
    """Return this process's RssAnon on Linux, and the nearest thing elsewhere."""
    memory = psutil.Process().memory_info()
    return int(getattr(memory, "private", memory.rss - getattr(memory, "shared", 0)))


def peak_memory(function: Callable[..., Any], *arguments: Any) -> tuple[int, Any]:
    """Call a module-level function in a new process; return its peak private memory and result."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_watch, function, arguments).result()


def in_last_release(bench: Run, code: str, *arguments: object) -> str | None:
    """Return what some code prints with release 0.2.0, or None if git does not have that."""
    root, archive = Path(__file__).parents[1], bench.folder.absolute() / "released.zip"
    command = ["git", "archive", f"--output={archive}", _LAST_RELEASE, "src"]
    if not shutil.which("git") or subprocess.run(command, cwd=root, capture_output=True).returncode:
        return None
    shutil.unpack_archive(archive, folder := archive.with_suffix(""))
    settings = {"PYTHONPATH": str(folder / "src"), "NAPARI_MSPIX_CACHE": str(folder / "cache")}
    try:
        command = [sys.executable, "-c", code, *map(str, arguments)]
        return subprocess.check_output(command, env=os.environ | settings, text=True)
    finally:
        shutil.rmtree(folder)


def forget(*paths: Path) -> bool:
    """Drop files that nothing maps from the system's file cache; say if that is possible."""
    if not hasattr(os, "posix_fadvise"):
        return False
    for file in (file for path in paths for file in (path, *path.rglob("*")) if file.is_file()):
        with file.open("rb") as stream:
            os.fsync(stream.fileno())
            os.posix_fadvise(stream.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    return True


def _watch(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[int, Any]:
    samples, done = [private_memory()], threading.Event()

    def sample() -> None:
        while not done.wait(0.01):
            samples.append(private_memory())

    watcher = threading.Thread(target=sample)
    watcher.start()
    try:
        result = function(*arguments)
    finally:
        done.set()
        watcher.join()
    return max(*samples, private_memory()), result
