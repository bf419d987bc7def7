"""Saved work as a small JSON file, which ``docs/analysis.md`` describes."""

import os
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

from napari_mspix.analysis.accuracy.calibration import Calibration
from napari_mspix.analysis.alignment import Alignment
from napari_mspix.formats.shared.reading import PathLike, as_path
from napari_mspix.formats.shared.staging import staged
from napari_mspix.formats.shared.text import finite_number, marked_encoding, read_json, to_json
from napari_mspix.model.errors import MassImageError, naming
from napari_mspix.model.limits import check_limit
from napari_mspix.model.shapes import Shape
from napari_mspix.model.window import Window
from napari_mspix.work.records import KeptIon, SavedSource, SavedWork

WORK_SUFFIX = ".mspix.json"
_MARKER = "napari_mspix_work"
_MAJOR, _MINOR = 1, 1
_MAX_BYTES = 2**28
_SNIFFED_BYTES = 2**20
_REQUIRED: Any = object()
_KINDS = {
    str: "text",
    int: "a whole number",
    bool: "true or false",
    list: "a list",
    dict: "an object",
}


def save_work(work: SavedWork, path: PathLike, *, overwrite: bool = False) -> Path:
    """Write saved work, whose name should end in `WORK_SUFFIX`, and return its path.

    Examples
    --------
    >>> save_work(SavedWork(SavedSource.of(image)), "scan.mspix.json")  # doctest: +SKIP
    """
    target, source = as_path(path), work.source
    if target.is_file() and overwrite and not is_saved_work(target):
        raise MassImageError(f"{target}: this file is not saved work, so it is not replaced.")
    alignment = None if work.alignment is None else asdict(work.alignment)
    if alignment is not None and alignment["path"] is not None:
        alignment["path"] = _place(alignment["path"], target.parent)
    document = {
        _MARKER: f"{_MAJOR}.{_MINOR}",
        "source": {
            "paths": [_place(file, target.parent) for file in source.paths],
            "image": source.image,
            "options": source.options,
        },
        "selection": _plain(work.selection),
        "normalize": _plain(work.normalize),
        "ions": [{key: _plain(value) for key, value in vars(ion).items()} for ion in work.ions],
        "shapes": [vars(shape) for shape in work.shapes],
        "calibration": None if work.calibration is None else vars(work.calibration),
        "drift": work.drift and dict(zip(("references", "ppm"), work.drift, strict=True)),
        "alignment": alignment,
    }
    lines = ",\n".join(f'  "{key}": {to_json(value)}' for key, value in document.items())
    with staged(target, overwrite) as partial:
        partial.write_text(f"{{\n{lines}\n}}\n", encoding="ascii")
        load_work(partial)  # what would not load again must not replace what does
    return target


def load_work(path: PathLike) -> SavedWork:
    """Read saved work. Its files are looked for relative to it first, then where they were.

    Examples
    --------
    >>> image = load_work("scan.mspix.json").open()  # doctest: +SKIP
    """
    file = as_path(path)
    with naming(file):
        check_limit(file, "bytes", file.stat().st_size, _MAX_BYTES)
        document = read_json(file)
    if not (version := re.fullmatch(r"(\d{1,9})(\.\d+)*", str(document.get(_MARKER)))):
        raise MassImageError(f"{file}: this is not work saved by napari-mspix.")
    if int(version[1]) > _MAJOR:
        raise MassImageError(
            f"{file}: it is saved work of version {version[0]}, and this napari-mspix reads "
            f"version {_MAJOR}; update napari-mspix."
        )
    try:
        return _work(document, file.parent)
    except MassImageError as error:
        raise MassImageError(f"{file}: the saved work is damaged. {error}") from None


def is_saved_work(path: PathLike) -> bool:
    """Return whether a file is saved work, judged quickly by its content. It never raises."""
    try:
        if not (file := as_path(path)).is_file():
            return False
        with file.open("rb") as stream:
            head = stream.read(_SNIFFED_BYTES)
    except (OSError, MassImageError):
        return False
    text = head.decode(marked_encoding(head) or "utf-8", errors="replace")
    return text.lstrip().startswith("{") and re.search(rf'"{_MARKER}"\s*:', text) is not None


def _plain(value: object) -> object:
    if not isinstance(value, Window):
        return value
    return [min(max(end, -1e299), 1e299) for end in (value.low, value.high)]  # JSON has no infinity


def _place(file: Path, folder: Path) -> dict[str, str | None]:
    # Links are resolved so that ".." means on loading what it means now.
    file = file.parent.resolve() / file.name
    try:
        relative = Path(os.path.relpath(file, folder.resolve())).as_posix()
    except ValueError:  # on another drive
        relative = None
    return {"relative": relative, "absolute": str(file)}


def _find(place: Any, folder: Path) -> Path:
    relative, absolute = _get(place, "relative", str, None), _get(place, "absolute", str)
    name = re.split(r"[/\\]", absolute)[-1]
    guesses = [Path(os.path.normpath(folder.resolve() / relative))] if relative else []
    guesses += [folder / absolute, folder / name] if name else []
    if not guesses:
        raise MassImageError("A path is empty.")
    return next(filter(os.path.exists, guesses), guesses[0])


def _work(document: dict[str, Any], folder: Path) -> SavedWork:
    source = _get(document, "source", dict)
    options = _get(source, "options", dict, {})
    if not {"path", "image", "progress"}.isdisjoint(options):
        raise MassImageError("Its options include one that no format has.")
    paths = tuple(_find(place, folder) for place in _get(source, "paths", list))
    calibration = _get(document, "calibration", dict, None)
    alignment = _get(document, "alignment", dict, None)
    return SavedWork(
        SavedSource(paths, _get(source, "image", int, 0), options),
        _selection(document),
        _selection(document, "normalize"),
        tuple(map(_ion, _get(document, "ions", list, []))),
        tuple(map(_shape, _get(document, "shapes", list, []))),
        None if calibration is None else _calibration(calibration),
        None if alignment is None else _alignment(alignment, folder),
        drift=_drift(_get(document, "drift", dict, None)),
    )


def _ion(record: Any) -> KeptIon:
    name, color = _get(record, "name", str), _get(record, "color", str)
    if (selection := _selection(record)) is None:
        raise MassImageError(f"The ion {name!r} has no window.")
    limits, visible = _pair(record, "contrast_limits"), _get(record, "visible", bool, True)
    return KeptIon(name, selection, color, _selection(record, "normalize"), limits, visible)


def _shape(record: Any) -> Shape:
    name, color, kind = (_get(record, key, str) for key in ("name", "color", "kind"))
    return Shape(name, color, kind, _get(record, "vertices", list), _get(record, "holes", list, ()))


def _calibration(record: Any) -> Calibration:
    positions, mz = _get(record, "positions", list), _get(record, "mz", list)
    names = tuple(map(str, _get(record, "names", list, ())))
    return Calibration(_get(record, "kind", str), positions, mz, names)


def _drift(record: Any) -> tuple[tuple[float, ...], float] | None:
    if record is None:
        return None
    *references, ppm = map(finite_number, [*_get(record, "references", list), record.get("ppm")])
    if ppm is None or not references or None in references:
        raise MassImageError('"drift" needs numbers as its "references" and its "ppm".')
    return tuple(float(mz or 0) for mz in references), ppm


def _alignment(record: Any, folder: Path) -> Alignment:
    optical, mass, matrix = (
        _get(record, k, list) for k in ("optical_points", "mass_points", "matrix")
    )
    place = _get(record, "path", dict, None)
    return Alignment(optical, mass, matrix, None if place is None else _find(place, folder))


def _selection(record: Any, key: str = "selection") -> Any:
    if isinstance(record.get(key), str):
        return record[key]
    ends = _pair(record, key)
    return None if ends is None else Window(*ends)


def _pair(record: Any, key: str) -> tuple[float, float] | None:
    if (values := _get(record, key, list, None)) is None:
        return None
    low, high = map(finite_number, values) if len(values) == 2 else (None, None)
    if low is None or high is None:
        raise MassImageError(f'"{key}" must be two numbers.')
    return low, high


def _get(record: Any, key: str, kind: type, default: Any = _REQUIRED) -> Any:
    if not isinstance(record, dict):
        raise MassImageError(f'Expected an object with "{key}".')
    value = record.get(key)
    if value is None and default is not _REQUIRED:
        return default
    if kind is int and isinstance(value, float) and value.is_integer():
        return int(value)
    if type(value) is not kind:
        raise MassImageError(f'"{key}" must be {_KINDS[kind]}.')
    return value
