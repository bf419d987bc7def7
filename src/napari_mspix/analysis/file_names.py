"""Which section a file belongs to, by its name."""

import re
from collections.abc import Collection


def named_in(text: str, names: Collection[str]) -> str | None:
    """Return the one name that a file's name holds: "m1" for "M1_HE", but not for "m10_HE"."""

    def words(name: str) -> str:
        parts = re.findall(r"\d+|[^\W\d_]+", name.casefold())
        return f" {' '.join(part.lstrip('0') or '0' for part in parts)} "

    found = sorted((name for name in names if words(name) in words(text)), key=len)
    is_clear = found and all(words(name) in words(found[-1]) for name in found)
    return found[-1] if is_clear and len({*map(words, found)}) == len(found) else None
