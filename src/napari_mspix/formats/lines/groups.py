"""Reading every scan's header, and sorting the scans into groups that each make an image."""

import array
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from napari_mspix.formats.lines.transitions import Monitored, name_channels
from napari_mspix.formats.shared.scans import POLARITY_NAMES, Channel, Run, Scan
from napari_mspix.formats.shared.setups import varieties
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError, naming
from napari_mspix.model.progress import Progress, report, stage

_FAR = 2**40


class Group(NamedTuple):
    """What the scans of one image have in common."""

    named: bool
    ms_level: int
    mode: str
    precursor: float | None
    polarity: int
    centroid: bool | None
    #: What sets them apart from others that agree in all of the above.
    variety: str = ""

    @classmethod
    def of(cls, scan: Scan) -> "Group":
        if scan.channels is not None:
            return cls(True, scan.ms_level, scan.mode, None, scan.polarity, True)
        # No instrument isolates more finely, and single precision blurs the digits beyond.
        precursor = None if scan.precursor is None else round(scan.precursor, 3)
        return cls(False, scan.ms_level, scan.mode, precursor, scan.polarity, scan.centroid)

    @property
    def label(self) -> str:
        """Such as ``"MS2 of 609.3, positive, profile"``."""
        is_plain = self.ms_level == 1 and not (self.mode or self.variety)
        level = "full scan" if is_plain else f"MS{self.ms_level}"
        if self.precursor is not None:
            level += f" of {self.precursor:.10g}"
        kind = {True: "centroid", False: "profile", None: ""}[self.centroid]
        polarity = POLARITY_NAMES.get(self.polarity)
        parts = level, self.mode, self.variety, polarity, kind
        if self.named:
            return ", ".join(filter(None, (self.mode or level, polarity)))
        return ", ".join(filter(None, parts))

    def rank(self, turn: str) -> tuple[bool, int, str, float, int, bool]:
        """Sorts full scans first, and named channels last."""
        mode, precursor = ", ".join(filter(None, [self.mode, turn])), self.precursor or 0.0
        return self.named, self.ms_level, mode, precursor, -self.polarity, not self.centroid


class Series(NamedTuple):
    """Scans that measure the same thing. A pixel takes one from each series of its group."""

    group: Group
    channels: tuple[Channel, ...] | None


@dataclass(frozen=True, eq=False)
class Survey:
    """The headers of all runs, end to end.

    Attributes
    ----------
    starts
        Where each row's scans start, and then where the last row's end.
    members
        Each scan's place in `series`.
    times
        In seconds; NaN where a scan has none.
    located, positions
        The scans that state their pixel, and its (row, column).
    displaced
        The group that would be the first, were the full scan not put there.
    """

    groups: list[Group]
    series: list[Series]
    starts: Array
    members: Array
    times: Array
    located: Array
    positions: Array
    displaced: int

    def scans_of(self, group: Group) -> Array:
        """Return the numbers of a group's scans."""
        return np.flatnonzero(np.array([item.group == group for item in self.series])[self.members])


def survey(
    path: Path, runs: Sequence[Run | None], spectra: str | None, progress: Progress | None
) -> Survey:
    """Read the headers of the run in each row."""
    sorter, times = _Sorter(), array.array("d")
    located, positions, starts = array.array("q"), array.array("q"), [0]
    for row, run in enumerate(runs):
        if run is not None:
            with naming(run.path):
                for scan in run.scans(stage(progress, row / len(runs), (row + 1) / len(runs))):
                    if scan.position is not None:
                        if max(map(abs, scan.position)) > _FAR:
                            raise MassImageError(f"{run.path}: a scan's position is out of range.")
                        located.append(len(times))
                        positions.extend(scan.position)
                    sorter.add(scan)
                    times.append(math.nan if scan.time_s is None else scan.time_s)
        starts.append(len(times))
        report(progress, row + 1, len(runs))
    if not times:
        raise MassImageError(f"{path}: it holds no scans.")
    series, members, ordered, mains = sorter.finish()
    groups = _of_kind(path, ordered, spectra)
    displaced = next(
        (n for n, g in enumerate(groups) if g == mains[groups[0]._replace(variety="")]), 0
    )
    groups[0], groups[displaced] = groups[displaced], groups[0]
    return Survey(
        groups=groups,
        series=series,
        starts=np.asarray(starts),
        members=members,
        times=np.asarray(times),
        located=np.asarray(located),
        positions=np.asarray(positions).reshape(-1, 2),
        displaced=displaced,
    )


class _Sorter:
    """Puts scans into series, which can be settled only once all runs have been seen."""

    def __init__(self) -> None:
        self._keys: dict[Group | Monitored, int] = {}
        self._kinds: dict[tuple[str, ...], int] = {}
        self._members, self._codes = array.array("i"), array.array("i")
        self._settings = array.array("f")

    def add(self, scan: Scan) -> None:
        key: Group | Monitored = Group.of(scan)
        kind, settings = scan.setup.kind, scan.setup[1:]
        if scan.channels is not None:
            used = (round(value, 2) if value == value else 0 for value in settings[2:])
            key = Monitored(key, scan.precursor, scan.channels, tuple(used))
        self._members.append(self._keys.setdefault(key, len(self._keys)))
        self._codes.append(self._kinds.setdefault(kind, len(self._kinds)))
        self._settings.extend(settings)

    def finish(self) -> tuple[list[Series], Array, list[Group], dict[Group, Group]]:
        """Return the series, each scan's, the groups in order, and the main one of each kind."""
        keys, given = list(self._keys), np.asarray(self._members)
        codes, settings = np.asarray(self._codes), np.asarray(self._settings).reshape(-1, 4)
        series: dict[Series, int] = {}
        members, mains, ranks = np.empty_like(given), dict[Group, Group](), {}
        named = [n for n, key in enumerate(keys) if isinstance(key, Monitored)]
        monitored = [key for key in keys if isinstance(key, Monitored)]
        which = np.searchsorted(named, given[np.isin(given, named)])
        channels = iter(name_channels(monitored, which))
        parts = np.split(np.argsort(given, kind="stable"), np.cumsum(np.bincount(given))[:-1])
        for key, scans in zip(keys, parts, strict=True):
            if isinstance(key, Monitored):
                group = cast(Group, key.kind)
                mains[group] = group
                members[scans] = series.setdefault(Series(group, next(channels)), len(series))
                ranks[group] = 0, group.rank("")
                continue
            turns: list[str] = []
            for part in varieties(list(self._kinds), codes[scans], settings[scans]):
                group = key._replace(variety=part.words)
                mains.setdefault(key, group)
                members[scans[part.scans]] = series.setdefault(Series(group, None), len(series))
                # Scripts and saved work know images by number, so side scans go after the rest.
                ranks[group] = int(part.turn in turns), group.rank(part.turn)
                turns.append(part.turn)
        return list(series), members, sorted(ranks, key=ranks.__getitem__), mains


def _of_kind(path: Path, groups: list[Group], spectra: str | None) -> list[Group]:
    """Leave out the groups that also exist as the kind of spectra that was asked for."""
    kinds = {group.centroid for group in groups if not group.named}
    if spectra is None or not kinds:
        return groups
    wanted, known = spectra == "centroid", set(groups)
    if kinds == {not wanted}:
        raise MassImageError(f"{path}: it has no {spectra} spectra; leave out that option.")
    return [g for g in groups if g.centroid == wanted or g._replace(centroid=wanted) not in known]
