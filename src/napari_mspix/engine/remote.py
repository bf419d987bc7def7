"""Opening an image again in another process, once for all of that process's tasks."""

import hashlib
import threading
import uuid
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

from napari_mspix.engine.tiles import TileReader
from napari_mspix.model.data import open_sources
from napari_mspix.model.data.source import Source
from napari_mspix.model.errors import MassImageError, recorded_warnings

_KEPT_OPEN = 4
_lock = threading.RLock()  # an image that is derived from another opens that too
_recent: OrderedDict[str, TileReader] = OrderedDict()


class Handle:
    """An image's reader, in a form that pickles: as its opener, or else with its data."""

    _opened: TileReader | None = None

    def __init__(self, source: Source, opener: Callable[[], Source] | None) -> None:
        self._opened = TileReader.of(source)
        self.opener = opener
        fingerprint = source.info.fingerprint
        self._key = uuid.uuid4().hex if fingerprint is None else fingerprint.moment

    # This is no cached_property, whose lock in Python 3.11 all images would share.
    @property
    def reader(self) -> TileReader:
        """After unpickling, open the image when it is first used, which a scheduler never does."""
        if self._opened is None:
            if self.opener is None:
                self._opened = TileReader.of(vars(self)["_in_memory"])
            else:
                self._opened = _reopen(self.opener, self._key)
        return self._opened

    def name(self, *content: object, lasting: bool = False) -> str:
        """Return a name for something computed from the image, the same in every process.

        A `lasting` one is for the cache, which itself looks into a touch of the files.
        """
        key = self._key[:32] if lasting else self._key
        return "mass-image-" + hashlib.sha256(repr((key, content)).encode()).hexdigest()[:32]

    def __getstate__(self) -> dict[str, Any]:
        state = {"opener": self.opener, "_key": self._key}
        return state if self.opener is not None else {**state, "_in_memory": self.reader.source}


def _reopen(opener: Callable[[], Source], key: str) -> TileReader:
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
