"""Reading saved work of version 2, by rewriting its record as version 3 has it."""

import contextlib
from typing import Any

#: A step's key in version 2, its name now, and the names of what was a list of arguments.
_STEPS = (
    ("baseline", "remove_baseline", ("method", "half_width", "smoothing")),
    ("calibration", "calibrate", ()),
    ("drift", "correct_drift", ("references", "ppm")),
)


def migrated(record: dict[str, Any]) -> dict[str, Any]:
    """Return the record, changed in place. What is damaged is left for the reader to name."""
    for document in _objects(record.get("documents")):
        sections = _sections(document.get("source"))
        holders = *_objects(document.get("fits")), *_objects([document.get("annotation")])
        for holder in (document, *sections, *holders):
            holder["recipe"] = [
                {"step": name, "with": _arguments(key, value, names)}
                for key, name, names in _STEPS
                if (value := holder.pop(key, None)) is not None
            ]
        with contextlib.suppress(AttributeError, LookupError, TypeError):
            groups = document["groups"]
            order = [section["name"] for section in sections] or groups
            names = list(dict.fromkeys(groups[name] for name in order if name in groups))
            document["reference_group"] = names[bool(document["settings"].get("swapped"))]
    return record


def _arguments(key: str, value: Any, names: tuple[str, ...]) -> Any:
    if not names:
        return {key: value}
    return dict(zip(names, value, strict=False)) if isinstance(value, list) else value


def _sections(source: Any) -> list[dict[str, Any]]:
    own = _objects(source.get("sections")) if isinstance(source, dict) else []
    return [*own, *(inner for section in own for inner in _sections(section.get("source")))]


def _objects(items: Any) -> list[dict[str, Any]]:
    return [item for item in items if isinstance(item, dict)] if isinstance(items, list) else []
