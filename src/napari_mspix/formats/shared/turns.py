"""Settings that an instrument switches between from scan to scan, which would stripe an image."""

from collections.abc import Sequence

import numpy as np

from napari_mspix.model.arrays import Array

_LONGEST_CYCLE = 64
#: Lost scans may break the cycle this often, as a share of the times that the setting changes.
_IRREGULAR = 0.1


def name_turns(kinds: Sequence[Array], values: Sequence[Array], wording: str) -> dict[int, str]:
    """Name the setting of each scan, by its number, where scans of a kind go round a cycle of them.

    Scans are of one kind if they agree in all `kinds`, and `wording` formats a scan's `values`.
    A setting that merely drifts, such as a range that follows the peaks, names nothing.
    """
    settings = np.nan_to_num(np.column_stack(values))
    if (settings == settings[:1]).all():
        return {}
    keys = np.nan_to_num(np.stack(kinds)).round(3)
    order = np.lexsort(keys)
    named: dict[int, str] = {}
    for scans in np.split(order, np.flatnonzero(np.diff(keys[:, order]).any(axis=0)) + 1):
        if len(scans) > 3 and _is_cycle(settings[scans]):
            names = (wording.format(*setting) for setting in settings[scans].tolist())
            named.update(zip(scans.tolist(), names, strict=True))
    return named


def _is_cycle(settings: Array) -> bool:
    def changes(step: int) -> int:
        return int(np.count_nonzero((settings[step:] != settings[:-step]).any(axis=1)))

    allowed = _IRREGULAR * changes(1)
    lengths = range(2, min(len(settings) // 2, _LONGEST_CYCLE) + 1)
    return allowed > 0 and any(changes(length) <= allowed for length in lengths)
