"""Which files this process is reading images from, so that nothing is written over them."""

import threading
import weakref
from typing import Any, Protocol


class Closable(Protocol):
    """What is needed here of a `Source`."""

    info: Any
    closed: bool


_lock = threading.Lock()
_sources: weakref.WeakSet[Closable] = weakref.WeakSet()


def remember(source: Closable) -> None:
    """Count a source as open until it is closed, forgotten or collected."""
    with _lock:
        _sources.add(source)


def forget(source: Closable) -> None:
    with _lock:
        _sources.discard(source)


def open_infos() -> list[Any]:
    """Return the `ImageInfo` of each open source, without keeping any of them alive."""
    with _lock:
        return [source.info for source in _sources if not source.closed]
