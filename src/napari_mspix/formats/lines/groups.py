"""Reading every scan's header, and sorting the scans into groups that each make an image."""

import array
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from napari_mspix.formats.shared.scans import POLARITY_NAMES, Channel, Run, Scan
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
        level = "full scan" if self.ms_level == 1 and not self.mode else f"MS{self.ms_level}"
        if self.precursor is not None:
            level += f" of {self.precursor:.10g}"
        kind = {True: "centroid", False: "profile", None: ""}[self.centroid]
        polarity = POLARITY_NAMES.get(self.polarity)
        parts = (self.mode or level, polarity) if self.named else (level, self.mode, polarity, kind)
        return ", ".join(filter(None, parts))

    @property
    def rank(self) -> tuple[bool, int, str, float, int, bool]:
        """Sorts the full scan first, and named channels last."""
        precursor = self.precursor or 0.0
        return self.named, self.ms_level, self.mode, precursor, -self.polarity, not self.centroid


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
    """

    groups: list[Group]
    series: list[Series]
    starts: Array
    members: Array
    times: Array
    located: Array
    positions: Array

    def scans_of(self, group: Group) -> Array:
        """Return the numbers of a group's scans."""
        return np.flatnonzero(np.array([item.group == group for item in self.series])[self.members])


def survey(
    path: Path, runs: Sequence[Run | None], spectra: str | None, progress: Progress | None
) -> Survey:
    """Read the headers of the run in each row."""
    series: dict[Series, int] = {}
    members, times = array.array("i"), array.array("d")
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
                    key = Series(Group.of(scan), scan.channels)
                    members.append(series.setdefault(key, len(series)))
                    times.append(math.nan if scan.time_s is None else scan.time_s)
        starts.append(len(times))
        report(progress, row + 1, len(runs))
    if not series:
        raise MassImageError(f"{path}: it holds no scans.")
    groups = sorted(dict.fromkeys(item.group for item in series), key=lambda group: group.rank)
    return Survey(
        groups=_of_kind(path, groups, spectra),
        series=list(series),
        starts=np.asarray(starts),
        members=np.asarray(members),
        times=np.asarray(times),
        located=np.asarray(located),
        positions=np.asarray(positions).reshape(-1, 2),
    )


def _of_kind(path: Path, groups: list[Group], spectra: str | None) -> list[Group]:
    """Leave out the groups that also exist as the kind of spectra that was asked for."""
    kinds = {group.centroid for group in groups if not group.named}
    if spectra is None or not kinds:
        return groups
    wanted, known = spectra == "centroid", set(groups)
    if kinds == {not wanted}:
        raise MassImageError(f"{path}: it has no {spectra} spectra; leave out that option.")
    return [g for g in groups if g.centroid == wanted or g._replace(centroid=wanted) not in known]
