"""Naming the SIM ions and MRM transitions of all runs together."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from napari_mspix.formats.shared.scans import Channel
from napari_mspix.model.arrays import Array

#: A stored m/z may wander this far, in ppm, and stay one ion's.
_WANDER_PPM = 25
#: Two values that follow one another this often are both in the method, however close.
_TAKING_TURNS = 0.9


class Monitored(NamedTuple):
    """What a scan of named channels says that it measures, and with which settings."""

    kind: object
    precursor: float | None
    channels: tuple[Channel, ...]
    settings: tuple[float, ...]


def name_channels(monitored: Sequence[Monitored], scans: Array) -> list[tuple[Channel, ...]]:
    """Return the channels of each, with names. `scans` says which of them each scan is.

    An ion whose stored m/z wanders gets its commonest. One that is measured with two settings, or
    twice in a scan, gets a second name, in the order in which they first come.
    """
    counts = np.bincount(scans, minlength=len(monitored))
    alike = defaultdict(list)
    for number, item in enumerate(monitored):
        alike[item.kind, len(item.channels), item.precursor is None, item.settings].append(number)
    usual = list(monitored)
    for numbers in alike.values():
        leaders: list[int] = []
        values = {
            n: [monitored[n].precursor or 1, *(c.mz for c in monitored[n].channels)]
            for n in numbers
        }
        for number in sorted(numbers, key=lambda n: -counts[n]):
            known = np.array([values[n] for n in leaders]).reshape(-1, len(values[number]))
            near = (np.abs(known - values[number]) <= 1e-6 * _WANDER_PPM * known).all(axis=1)
            same = (leaders[k] for k in np.flatnonzero(near))
            leader = next((n for n in same if not _take_turns(scans, counts, n, number)), None)
            if leader is None or any(channel.name for channel in monitored[number].channels):
                leaders.append(number)
            else:
                usual[number] = monitored[leader]
    ways: dict[tuple[object, str], list[object]] = defaultdict(list)
    return [_named(item, ways) for item in usual]


def _take_turns(scans: Array, counts: Array, first: int, second: int) -> bool:
    if min(counts[first], counts[second]) < max(2, _TAKING_TURNS * counts[first] - 1):
        return False
    both = scans[(scans == first) | (scans == second)]
    return bool(np.count_nonzero(np.diff(both)) >= _TAKING_TURNS * (len(both) - 1))


def _named(item: Monitored, ways: dict[tuple[object, str], list[object]]) -> tuple[Channel, ...]:
    channels, repeats = [], Counter[str]()
    for channel in item.channels:
        if channel.name:
            channels.append(channel)
            continue
        name = f"{channel.mz:.7g}"
        name = name if item.precursor is None else f"{item.precursor:.7g}→{name}"
        repeats[name] += 1
        known = ways[item.kind, name]
        if (way := (item.settings, repeats[name])) not in known:
            known.append(way)
        suffix = f" ({known.index(way) + 1})" if way != known[0] else ""
        channels.append(Channel(float(f"{channel.mz:.7g}"), name + suffix))
    return tuple(channels)
