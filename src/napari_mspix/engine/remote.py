"""Opening an image again in another process, once for all of that process's tasks."""

import threading
from collections import OrderedDict
from collections.abc import Callable

from napari_mspix.engine.tiles import TileReader
from napari_mspix.model import open_sources
from napari_mspix.model.errors import MassImageError, recorded_warnings
from napari_mspix.model.source import Source

_KEPT_OPEN = 4
_lock = threading.RLock()  # an image that is derived from another opens that too
_recent: OrderedDict[str, TileReader] = OrderedDict()


def reopen(opener: Callable[[], Source], key: str) -> TileReader:
    """Return a reader of ``opener()``, provided that `key` begins with its fingerprint's."""
    with _lock:
        if key not in _recent or _recent[key].source.closed:
            with recorded_warnings():  # the first opening gave them
                source = opener()
            open_sources.forget(source)  # nobody could close it to free its files
            if source.info.fingerprint is None or not key.startswith(source.info.fingerprint.key):
                source.close()
                raise MassImageError(
                    f"{source.info.path}: this is not the file that was opened. It has changed, "
                    "or this machine has a copy; every worker must see the same file."
                )
            _recent[key] = TileReader.of(source)
        _recent.move_to_end(key)
        while len(_recent) > _KEPT_OPEN:
            _recent.popitem(last=False)  # its files close when its last task lets go of it
        return _recent[key]
