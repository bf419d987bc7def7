"""Opening an image again in another process, once for all of that process's tasks."""

import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

from napari_mspix.model.errors import MassImageError, recorded_warnings
from napari_mspix.model.source import Source

_KEPT_OPEN = 4
_lock = threading.Lock()
_recent: OrderedDict[str, Any] = OrderedDict()


def reopen(make: Callable[..., Any], opener: Callable[[], Source], key: str) -> Any:
    """Return ``make(opener(), opener)``, provided that the files are still the same."""
    with _lock:
        if key not in _recent or _recent[key].closed:
            with recorded_warnings():  # the first opening gave them
                source = opener()
            if source.info.fingerprint is None or source.info.fingerprint.key != key:
                source.close()
                raise MassImageError(
                    f"{source.info.path}: this is not the file that was opened. It has changed, "
                    "or this machine has a copy; every worker must see the same file."
                )
            _recent[key] = make(source, opener)
        _recent.move_to_end(key)
        while len(_recent) > _KEPT_OPEN:
            _recent.popitem(last=False)  # its files close when its last task lets go of it
        return _recent[key]
