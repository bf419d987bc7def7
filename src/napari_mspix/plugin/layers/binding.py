"""What keeps one napari layer and its record in the document in step, whatever it holds."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol

from napari.layers import Layer

from napari_mspix.session.exploration import Exploration
from napari_mspix.session.workspace import Workspace
from napari_mspix.work.document import Document, LayerRecord


class Scene(Protocol):
    """What a binding needs to know of the image's other layers."""

    exploration: Exploration
    #: True while layers are being made to follow the document, so that their events are no news.
    is_showing: bool

    @property
    def viewer(self) -> Any: ...

    @property
    def reference(self) -> Layer:
        """A layer whose coordinates are the image's pixels."""

    def layer_of(self, key: str) -> Any: ...

    def review_offer(self) -> None:
        """See whether the pixels that are now in view call for a bin."""

    def take(self, read: Callable[[Document], Document]) -> None:
        """Change the document to what `read` makes of it."""


def bind_undo(owner: Any, space: Workspace | None) -> None:
    """Give a viewer or a layer the keys that undo and redo the work; None takes them back."""
    for keys, name in (("Control-Z", "undo"), ("Control-Shift-Z", "redo")):
        if space is None:
            owner.bind_key(keys, None, overwrite=True)
        else:
            owner.bind_key(keys, lambda _, name=name: getattr(space, name)(), overwrite=True)


class Binding(ABC):
    """`show` takes the document to the layer. The layer's events take it back, through `read`."""

    #: The layer's settings that go in a `Look` under the same name.
    settings: tuple[str, ...] = ("visible", "opacity", "blending")
    #: The events after which `read` may have something new.
    edits: tuple[str, ...] = ()

    def __init__(self, scene: Scene, key: str, layer: Any) -> None:
        self.scene, self.key, self.layer = scene, key, layer
        self._shown: tuple[object, str] | None = None
        self._connections: list[tuple[Any, Callable[[Any], None]]] = []
        for name in ("name", *self.settings):
            self.connect(name, self._on_restyled)
        for name in self.edits:
            self.connect(name, self._on_edited)

    @abstractmethod
    def default_name(self, record: LayerRecord) -> str: ...

    def read(self, document: Document) -> Document:
        """Return the document with what the layer holds now."""
        return document

    def show(self, document: Document) -> None:
        record = document.layer(self.key)
        name = self.name(record)
        if self._shown == (record.look, name):
            return
        for setting in self.settings:
            if str(getattr(self.layer, setting)) != str(getattr(record.look, setting)):
                setattr(self.layer, setting, getattr(record.look, setting))
        if self._shown is None or self._shown[1] != name:
            self.layer.name = name
        self._shown = record.look, name

    def name(self, record: LayerRecord) -> str:
        return record.look.name or self.default_name(record)

    def restyle(self, **changes: Any) -> None:
        self.scene.take(lambda document: document.with_look(self.key, **changes))

    def look(self) -> dict[str, Any]:
        """Return the layer's `settings`, as a `Look` holds them."""
        values = {name: getattr(self.layer, name) for name in self.settings}
        return {name: str(v) if name == "blending" else v for name, v in values.items()}

    def connect(self, event: str, callback: Callable[[Any], None]) -> None:
        emitter = getattr(self.layer.events, event)
        emitter.connect(callback)
        self._connections.append((emitter, callback))

    def release(self) -> None:
        while self._connections:
            emitter, callback = self._connections.pop()
            emitter.disconnect(callback)

    def _on_restyled(self, event: Any) -> None:
        if event.type == "name":
            self.restyle(name=self.layer.name)
        else:
            self.restyle(**{event.type: self.look()[event.type]})

    def _on_edited(self, event: Any) -> None:
        self.scene.take(self.read)
