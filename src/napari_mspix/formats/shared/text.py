"""Text as editors and spreadsheets really save it, in and out."""

import codecs
import json
import math
from itertools import chain, compress, starmap
from pathlib import Path
from typing import Any

import numpy as np

from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.limits import MAX_METADATA_BYTES, MAX_NESTING, check_limit

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LONG = 10_000
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n", "＝", "＋", "－", "＠")


def marked_encoding(head: bytes) -> str | None:
    """Return the encoding that a byte-order mark, or UTF-16's zero bytes, give away."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[:256:2].count(0), head[1:256:2].count(0)
    if max(even, odd) > len(head[:256]) / 4 > min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def decode(data: bytes, path: Path | str, encoding: str | None = None) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or `encoding`; else read Windows-1252, with a warning."""
    encoding = marked_encoding(data) or encoding
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise MassImageError(f"{path}: there is no text encoding {encoding!r}.") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise MassImageError(f"{path}: its {encoding} text is cut or damaged.") from error
    warn(path, "its text is not UTF-8 and was read as Windows-1252; check any accented names.")
    return data.decode("cp1252", errors="replace")


def read_json(path: Path) -> dict[str, Any]:
    """Return the object in a JSON file."""
    check_limit(path, "bytes of metadata", path.stat().st_size, MAX_METADATA_BYTES)
    return parse_json(path.read_bytes(), path)


def parse_json(data: bytes, path: Path | str) -> dict[str, Any]:
    """Return the object in some JSON, which came from `path`."""
    too_deep = MassImageError(f"{path}: its JSON is nested more than {MAX_NESTING} levels deep.")
    try:
        # Fixed-length HDF5 strings end in zero bytes, and old DOS editors add Ctrl-Z.
        value = json.loads(decode(data, path).rstrip("\0\x1a"))
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise MassImageError(f"{path}: its JSON is broken ({error}).") from error
    if not isinstance(value, dict):
        raise MassImageError(f"{path}: its JSON must be an object, in braces.")
    level: list[Any] = [value]
    for _ in range(MAX_NESTING):
        parts = [item.values() if type(item) is dict else item for item in level]
        kinds = map(type, chain.from_iterable(parts))  # no Python code runs for each number
        level = list(compress(chain.from_iterable(parts), map({dict, list}.__contains__, kinds)))
    if level:
        raise too_deep
    return value


def to_json(value: Any, indent: int | None = None) -> str:
    """Return strict JSON in ASCII, which every reader takes. NaN and infinity become null."""
    if indent is None and isinstance(value, dict) and any(map(_is_long, value.values())):
        return f"{{{', '.join(starmap(_member, value.items()))}}}"
    try:
        return json.dumps(value, default=_plain, allow_nan=False, indent=indent)
    except ValueError:
        loose = json.dumps(value, default=_plain)
        return json.dumps(json.loads(loose, parse_constant=lambda _: None), indent=indent)


def finite_number(value: object) -> float | None:
    """Return a JSON value as a float, or None if it is not a finite number."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    return float(value) if abs(value) < 1e300 and math.isfinite(value) else None


def spreadsheet_text(text: str) -> str:
    """Return text for a CSV cell, with an apostrophe if a spreadsheet would run it."""
    risky = text.startswith(_FORMULA_STARTS) or text.lstrip().startswith(_FORMULA_STARTS)
    return f"'{text}" if risky else text


def _member(key: object, value: Any) -> str:
    if not _is_long(value):
        return to_json({key: value})[1:-1]
    import pydantic_core  # it writes a long axis several times as fast, with the same digits

    numbers = pydantic_core.to_json(value.tolist(), inf_nan_mode="null").decode()
    return f"{json.dumps(str(key))}: {numbers}"


def _is_long(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "f" and value.size > _LONG


def _plain(value: object) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)
