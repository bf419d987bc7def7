"""Many windows, arranged so that one pass over the entries serves them all."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from napari_mspix.model.arrays import Array, frozen


class WindowSet:
    """Runs of channels, which may overlap."""

    def __init__(self, windows: Sequence[range]) -> None:
        self.windows = tuple(windows)
        used = [window for window in self.windows if window] or [range(0)]
        self.span = range(min(w.start for w in used), max(w.stop for w in used))

    def __len__(self) -> int:
        return len(self.windows)

    @cached_property
    def slots(self) -> list[Array]:
        """Tables from ``channel - span.start`` to a window's number, or to ``len(self)``.

        Windows that overlap go into separate tables. Each table ends with ``len(self)``.
        """
        tables: list[Array] = []
        reach: list[int] = []
        for number in sorted(range(len(self)), key=lambda number: self.windows[number].start):
            window = self.windows[number]
            if not window:
                continue
            table = next((t for t, stop in enumerate(reach) if stop <= window.start), len(reach))
            if table == len(reach):
                tables.append(np.full(len(self.span) + 1, len(self), dtype=np.uint32))
                reach.append(0)
            tables[table][window.start - self.span.start : window.stop - self.span.start] = number
            reach[table] = window.stop
        return [frozen(table) for table in tables]
