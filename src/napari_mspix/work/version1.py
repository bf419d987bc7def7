"""Reading saved work of version 1: one image, as a `SavedWork`."""

import contextlib
from dataclasses import replace
from pathlib import Path
from typing import Any

from napari_mspix.analysis.alignment import Alignment
from napari_mspix.formats.shared import reading
from napari_mspix.formats.shared.text import finite_number
from napari_mspix.formats.table import LINE_SCANS
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.shapes import Shape
from napari_mspix.model.mz.window import Window
from napari_mspix.processing.calibration import Calibration
from napari_mspix.work.places import find_place
from napari_mspix.work.records import KeptIon, SavedSource, SavedWork

MARKER = "napari_mspix_work"
_REQUIRED: Any = object()
_KINDS = {
    str: "text",
    int: "a whole number",
    bool: "true or false",
    list: "a list",
    dict: "an object",
}


def from_record(document: dict[str, Any], folder: Path) -> SavedWork:
    source = _get(document, "source", dict)
    options = _get(source, "options", dict, {})
    paths = tuple(find_place(place, folder) for place in _get(source, "paths", list))
    saved = SavedSource(paths, _get(source, "image", int, 0), options)
    calibration = _get(document, "calibration", dict, None)
    alignment = _get(document, "alignment", dict, None)
    return SavedWork(
        _renumbered(saved) if str(document[MARKER]).strip(".0") == "1" else saved,
        _selection(document),
        _selection(document, "normalize"),
        tuple(map(_ion, _get(document, "ions", list, []))),
        tuple(map(_shape, _get(document, "shapes", list, []))),
        None if calibration is None else _calibration(calibration),
        None if alignment is None else _alignment(alignment, folder),
        drift=_drift(_get(document, "drift", dict, None)),
    )


def _renumbered(source: SavedSource) -> SavedSource:
    """Follow the image that version 1.0 meant, among runs whose full scan now comes first."""
    with contextlib.suppress(MassImageError, OSError):  # opening it will say what is wrong
        found = [reading.locate(path) for path in source.paths]
        runs = tuple(path for reader, path in filter(None, found) if reader is LINE_SCANS)
        if runs and len(runs) == len(found):
            target, spectra = runs if len(runs) > 1 else runs[0], source.options.get("spectra")
            return replace(
                source, image=LINE_SCANS.module.renumbered(target, source.image, spectra)
            )
    return source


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
    return Alignment(optical, mass, matrix, None if place is None else find_place(place, folder))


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
