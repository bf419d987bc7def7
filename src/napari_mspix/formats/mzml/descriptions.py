"""How a spectrum was measured, from what vendors put in its filter string and its id."""

import functools
import math
import re

_ANALYSERS = {"FTMS", "ITMS", "ASTMS", "TQMS", "SQMS", "TOFMS"}
_SCAN_TYPES = {"SIM": "SIM", "Z": "zoom", "SRM": "SRM"}
_RANGES = re.compile(r"\[(\d+\.?\d*)-(?:.*-)?(\d+\.?\d*)\]")
_FUNCTION = re.compile(rb"(?:^|\s)function=(\d{1,4})\b")


@functools.lru_cache(maxsize=1024)
def read_filter(text: bytes) -> tuple[tuple[str, ...], float, float]:
    """Return the words for the kind of scan, and its range, from a Thermo filter string.

    Examples
    --------
    >>> read_filter(b"FTMS + p NSI Full lock ms2 760.59@hcd30.00 [100.00-800.00]")
    (('FTMS', 'HCD'), 100.0, 800.0)
    """
    plain = text[:2000].decode("latin-1")
    tokens = plain.split()
    words = [token for token in tokens if token in _ANALYSERS]
    words += [_SCAN_TYPES[token] for token in tokens if token in _SCAN_TYPES]
    words += [name.upper() for name in re.findall(r"@([a-z]+)", plain)]
    words += [f"source {value:g} V" for value in map(float, re.findall(r"sid=(\d+\.?\d*)", plain))]
    found = _RANGES.search(plain)
    return tuple(words), *((float(found[1]), float(found[2])) if found else (math.nan, math.nan))


def function_words(identifier: bytes) -> tuple[str, ...]:
    """Return the Waters function in a spectrum's id. A lock mass has one of its own."""
    found = _FUNCTION.search(identifier)
    return (f"function {int(found[1])}",) if found else ()
