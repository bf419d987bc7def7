"""Telling logs from traces, and finding the one that belongs to the other."""

import contextlib
import re
from pathlib import Path
from typing import Literal, TypeAlias

from napari_mspix.formats.laser import log
from napari_mspix.formats.shared.folders import contents, folded
from napari_mspix.formats.shared.tables import open_table, traces
from napari_mspix.formats.table import TOFWERK
from napari_mspix.model.errors import MassImageError

Kind: TypeAlias = Literal["log", "trace"]

TITLES = {"log": "laser log", "trace": "ICP-MS trace"}
_SUFFIXES = ".csv", ".tsv", ".txt"
#: In a folder of more tables than this, the other file is not looked for.
_MOST_TABLES = 100


def is_hdf5(path: Path) -> bool:
    return path.suffix.lower() in TOFWERK.suffixes


def kind_of(path: Path) -> Kind | None:
    if is_hdf5(path):
        return "trace" if TOFWERK.module.is_trace(path) else None
    with contextlib.suppress(MassImageError), open_table(path, quiet=True) as table:
        return "log" if log.find_header(table) else "trace" if traces.find_header(table) else None
    return None


def partner_of(path: Path, kind: Kind) -> Path | None:
    """Return the file of the other kind beside it, if each of the two is the other's likeliest."""
    files = contents(path.parent).values()
    tables = [p for p in files if p.suffix.lower() in _SUFFIXES]
    if len(tables) > _MOST_TABLES:
        return None
    kinds = {p: kind_of(p) for p in tables if p != path and p.is_file()} | {path: kind}
    # A TOFWERK file and its export are one run, and neither is the other's rival.
    if is_hdf5(path) or "trace" not in kinds.values():
        runs = list(filter(is_hdf5, files))
        kinds = {p: own for p, own in kinds.items() if own == "log" or p == path}
        kinds |= {p: kind_of(p) for p in runs if len(runs) <= _MOST_TABLES}
    same, others = ([p for p in kinds if kinds[p] == own] for own in (kind, other_kind(kind)))
    found = _likeliest(path, others)
    return found if found and _likeliest(found, same) == path else None


def other_kind(kind: Kind) -> Kind:
    return "log" if kind == "trace" else "trace"


def find_pair(path: Path, given: dict[Kind, str | Path | None]) -> tuple[Path, Path]:
    """Return the log and the trace: those that are `given`, or else `path` and its partner."""
    if (kind := kind_of(path)) is None:
        raise MassImageError(f"{path}: this is neither a laser log nor a trace.")
    files = {kind: path} | {key: _named(path, key, name) for key, name in given.items() if name}
    if (other := other_kind(kind)) not in files:
        for table in filter(Path.is_file, contents(path.parent).values()):
            if table.suffix.lower() in _SUFFIXES:
                table.open("rb").close()  # one that cannot be read may be the partner
        if (found := partner_of(path, kind)) is None:
            raise MassImageError(
                f"{path}: it needs its {TITLES[other]}, and no file beside it is clearly that. "
                f"Name it with the option {other}, or put the two in a folder of their own."
            )
        files[other] = found
    if is_hdf5(files["trace"]) and kind_of(files["trace"]) is None:
        raise MassImageError(f"{files['trace']}: this is not the run of a TOFWERK ICP-TOF.")
    return files["log"], files["trace"]


def _named(path: Path, kind: Kind, name: str | Path) -> Path:
    """Saved work may have moved with its files, so a file of that name beside `path` will do."""
    given = Path(name).expanduser()
    last = re.split(r"[\\/]", str(given))[-1]
    for place in (path.parent / given, given.absolute(), path.parent / last):
        if place.is_file():
            return place
    raise MassImageError(f"{path}: its {kind}, {given}, is not there.")


def _likeliest(path: Path, others: list[Path]) -> Path | None:
    """Return the file whose name shares the most words and numbers with this, unless two do."""

    def words(file: Path) -> set[str]:
        return set(re.findall(r"\d+|[^\W\d_]+", folded(file.stem)))

    shared = [len(words(path) & words(other)) for other in others]
    best = max(shared, default=0)
    return others[shared.index(best)] if shared.count(best) == 1 else None
