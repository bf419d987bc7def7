"""Which files this process is reading images from, so that nothing is written over them."""

import threading
import weakref
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from napari_mspix.model.source import ImageInfo, Source

_lock = threading.Lock()
_sources: "weakref.WeakSet[Source]" = weakref.WeakSet()


def remember(source: "Source") -> None:
    """Count a source as open until it is closed, forgotten or collected."""
    with _lock:
        _sources.add(source)


def forget(source: "Source") -> None:
    with _lock:
        _sources.discard(source)


def open_infos() -> list["ImageInfo"]:
    """Describe the open sources, without keeping any of them alive."""
    with _lock:
        return [source.info for source in _sources if not source.closed]
