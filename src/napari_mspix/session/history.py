"""The changes that can be undone and redone, across all the images of a viewer."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

from napari_mspix.work import changes
from napari_mspix.work.document import Document, Painting, Tissue

DEPTH = 100
#: Each stroke keeps a whole copy of its labels. Beyond this, the oldest changes are forgotten.
MAX_PAINTED_BYTES = 2**30

#: Documents by `Exploration.slot`.
Documents: TypeAlias = Mapping[object, Document]


@dataclass(frozen=True, eq=False)
class Change:
    """Its two sides have the same image, unless a study took the place of some."""

    title: str
    before: Documents
    after: Documents

    def reversed(self) -> "Change":
        return Change(self.title, self.after, self.before)


class History:
    """Two stacks. In both, a change's `after` is what the user has, and `before` what they get.

    Attributes
    ----------
    is_open
        Whether a drag goes on, so that the next change of that image is part of the last.
    """

    def __init__(self) -> None:
        self.done: list[Change] = []
        self.undone: list[Change] = []
        self.is_open = False

    def record(self, slot: object, before: Document, after: Document) -> bool:
        """Note an edit of one image, and return whether that was a change to the work."""
        if not changes.is_change(before, after):
            return False
        for is_undo, stack in ((True, self.done), (False, self.undone)):
            if stack and not self.is_open and _is_repainted(stack[-1], slot, after):
                self.step(is_undo)  # napari's own undo of a stroke
                return False
        last = self.done[-1] if self.done and not self.undone else None
        is_alike = last is not None and set(last.before) == set(last.after) == {slot}
        if last and is_alike and (self.is_open or _is_typing(last.before[slot], before, after)):
            before = self.done.pop().before[slot]
            if not changes.is_change(before, after):
                self.is_open = False
                return False
        self.add(Change(changes.title_of(before, after), {slot: before}, {slot: after}))
        return True

    def add(self, change: Change) -> None:
        self.done, self.undone = [*self.done, change][-DEPTH:], []
        while len(self.done) > 1 and self._painted_bytes() > MAX_PAINTED_BYTES:
            del self.done[0]

    def next(self, is_undo: bool) -> Change | None:
        stack = self.done if is_undo else self.undone
        return stack[-1] if stack else None

    def step(self, is_undo: bool) -> None:
        """Move the next change to the other stack."""
        source, target = (self.done, self.undone) if is_undo else (self.undone, self.done)
        target.append(source.pop().reversed())
        self.is_open = False

    def forget(self, slot: object) -> None:
        """Drop the changes of an image that was closed, and of those that it was made of."""
        slots = {slot}
        for stack in (self.done, self.undone):
            for change in stack[::-1]:
                if not slots.isdisjoint(own := {*change.before, *change.after}):
                    # Images that are open by themselves again keep their own changes.
                    slots |= own if stack is self.done else set(change.before)
                    stack.remove(change)

    def _painted_bytes(self) -> int:
        documents = (d for change in self.done for d in change.before.values())
        contents = (record.content for document in documents for record in document.layers)
        arrays = (item.labels.values for item in contents if isinstance(item, Painting | Tissue))
        return sum({id(values): values.nbytes for values in arrays}.values())


def _is_repainted(change: Change, slot: object, now: Document) -> bool:
    """Return whether a painting has gone back to what a change would make of it."""
    if slot not in change.before or change.title != changes.PAINTING:
        return False
    wanted = change.before[slot]
    return not changes.is_change(replace(wanted, rois=()), replace(now, rois=()))


def _is_typing(first: Document, second: Document, third: Document) -> bool:
    """Return whether two changes in a row are of one text, and of nothing else."""
    names = changes.changed_settings(second, third)
    return (
        names in (["references"], ["adducts"])
        and changes.changed_settings(first, second) == names
        and not changes.is_change(replace(first, settings=third.settings), third)
    )
