"""Which runs are the lines of an image, and in which order."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from napari_mspix.formats.masshunter import batches
from napari_mspix.formats.shared.folders import contents, folded
from napari_mspix.formats.shared.scans import Run
from napari_mspix.formats.table import LINE_SCANS, RUNS, RunFormat
from napari_mspix.model.errors import MassImageError

#: A run, a folder of runs, or several runs.
RunPaths: TypeAlias = Path | tuple[Path, ...]
#: The run of each row, or None where there is none.
Rows: TypeAlias = Sequence[Path | None]

_SUFFIXES = [suffix for format in RUNS for suffix in format.suffixes]
_NUMBER = re.compile(r"([0-9]+)")
#: Numbers that leave more rows empty than this many for each run are dates or the like.
_MAX_GAPS_A_RUN = 10
#: Numbers that all differ by this much or more, such as 10, 20, 30, count in steps.
_LEAST_STEP = 5


@dataclass(frozen=True)
class FoundLines:
    """`path` is what messages name, and `doubts` are the warnings about `rows`."""

    path: Path
    rows: Rows
    doubts: list[str]

    def open(self, spectra: str | None) -> list[Run | None]:
        """Return the run of each row."""
        return [None if path is None else open_run(path, spectra) for path in self.rows]


def locate(path: Path) -> Path | None:
    """Return the run, the batch or the folder of runs that a path is."""
    if found := _locate_run(path):
        return found[1]
    entries = list(contents(path).values())
    runs = [entry for entry in entries if _is_candidate(entry) and _is_run(entry)]
    # A stray run or two among a user's other files do not make their folder an image.
    is_ours = 2 * len(runs) >= len(entries) or path.suffix.lower() == ".b" or _largest_series(runs)
    return path if runs and is_ours else None


def open_run(path: Path, spectra: str | None) -> Run:
    """Return a run of any format."""
    if (found := _locate_run(path)) is None:
        raise MassImageError(f"{path}: this is no longer a run that can be read.")
    run: Run = found[0].module.open_run(path, centroids=spectra != "profile")
    return run


def files_of(runs: Iterable[Run | None]) -> list[Path]:
    """Return every file on which some runs depend, once."""
    return list(dict.fromkeys(file for run in runs if run for file in run.files()))


def find_lines(target: RunPaths) -> FoundLines:
    """Return the rows of the image that a run, a folder or several runs make."""
    doubts: list[str] = []
    if isinstance(target, tuple):
        path, runs = target[0].parent, _in_natural_order(set(target))
        if other := next((run for run in runs if not _is_run(run)), None):
            raise MassImageError(f"{other}: this is not a single run; open it by itself.")
        rows = _numbered(runs, doubts)
    elif _is_run(target):
        return FoundLines(target, [target], doubts)
    else:
        path, rows = target, _rows_of_folder(target, doubts)
    if missing := [str(row) for row, run in enumerate(rows, 1) if run is None]:
        doubts.append(
            f"{len(missing):,} of its {len(rows):,} lines are missing and were left unsampled "
            f"(counting from 1: {_some(missing)})."
        )
    return FoundLines(path, rows, doubts)


def _rows_of_folder(folder: Path, doubts: list[str]) -> Rows:
    found = [path for path in contents(folder).values() if _is_candidate(path)]
    by_stem: dict[str, Path] = {}
    for path in sorted(filter(_is_run, found), key=lambda p: _SUFFIXES.index(p.suffix.lower())):
        by_stem.setdefault(path.stem.lower(), path)
    if not (runs := _in_natural_order(by_stem.values())):
        raise MassImageError(f"{folder}: it holds no {LINE_SCANS.title} runs.")

    by_name = {folded(run.name): run for run in runs}
    logged, has_log = None, False
    for order in batches.logged_orders(folder):
        has_log = has_log or bool(order)
        if by_name.keys() & set(order):
            logged = order
            break
    rows: Rows
    if logged is not None:
        rows = [by_name.get(name or "") for name in logged]
        reason = "the batch log does not pass them"
    else:
        if has_log:
            doubts.append("its batch log names none of its runs, so their names gave the order.")
        series = _largest_series(runs)
        rows = _numbered(series if 2 * len(series) > len(runs) else runs, doubts)
        reason = "they are not named like the other lines"
    if others := [run.name for run in _in_natural_order(set(runs) - set(rows))]:
        doubts.append(f"{len(others):,} runs were left out, because {reason}: {_some(others)}.")
    return rows


def _numbered(runs: list[Path], doubts: list[str]) -> Rows:
    """Return runs with an empty row for each gap, if their names differ in one number only."""
    parts = [_NUMBER.split(run.stem.lower()) for run in runs]
    if len(firsts := _series_starts(runs)) > 1:
        doubts.append(
            f"its runs are named as several series ({_some(firsts)}), which were stacked with no "
            "gaps; if they are separate images, open the runs of one together."
        )
    if len({tuple(part[::2]) for part in parts}) > 1:
        return runs
    columns = zip(*(map(int, part[1::2]) for part in parts), strict=True)
    varying = [column for column in columns if len(set(column)) > 1]
    if len(varying) != 1 or len(set(varying[0])) < len(runs):
        return runs
    offsets = [number - min(varying[0]) for number in varying[0]]
    step = math.gcd(*offsets)
    step = step if step >= _LEAST_STEP and len(runs) > 2 else 1
    if max(offsets) // step > _MAX_GAPS_A_RUN * len(runs):
        doubts.append("its runs' numbers are too far apart to count lines, so no gaps were left.")
        return runs
    by_row = {offset // step: run for offset, run in zip(offsets, runs, strict=True)}
    return [by_row.get(row) for row in range(max(by_row) + 1)]


def _series_starts(runs: list[Path]) -> list[str]:
    """Name the first of each set of runs whose names differ in their last number only."""
    series = defaultdict(list)
    for run in runs:
        parts = _NUMBER.split(run.stem.lower())
        series[*parts[:-2], parts[-1]].append(run.name)
    return [names[0] for names in series.values() if len(names) > 1]


def _largest_series(runs: list[Path]) -> list[Path]:
    """Return the most runs, if there are two, whose names differ only in their numbers."""
    series = defaultdict(list)
    for run in runs:
        series[tuple(_NUMBER.split(run.stem.lower())[::2])].append(run)
    return max((group for group in series.values() if len(group) > 1), key=len, default=[])


def _in_natural_order(paths: Iterable[Path]) -> list[Path]:
    def key(path: Path) -> list[list[int | str]]:
        texts = (_NUMBER.split(text.lower()) for text in (path.stem, str(path)))
        return [[int(p) if place % 2 else p for place, p in enumerate(parts)] for parts in texts]

    return sorted(sorted(paths), key=key)


def _is_candidate(path: Path) -> bool:
    return path.suffix.lower() in _SUFFIXES


def _is_run(path: Path) -> bool:
    return (found := _locate_run(path)) is not None and found[1] == path


def _locate_run(path: Path) -> tuple[RunFormat, Path] | None:
    likely = (f for f in RUNS if path.is_dir() or path.suffix.lower() in f.files)
    return next(((f, run) for f in likely if (run := f.module.locate_run(path))), None)


def _some(names: list[str]) -> str:
    return ", ".join(names[:10]) + ", …" * (len(names) > 10)
