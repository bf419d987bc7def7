"""Labelled pixels: any number of ROIs that do not overlap, read in one pass."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import ArgumentError
from napari_mspix.model.geometry import roi as geometry
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.roi import LabelRoi, Roi

#: A dict of ROIs by name, an array of labels or `Segments`. `rois_by_name` checks it.
Rois: TypeAlias = Any


@dataclass(frozen=True, eq=False)
class Partition(Mapping[str, Roi]):
    """A label image, which may be lazy, as ROIs by name.

    Attributes
    ----------
    members
        The label of each name. No two are the same.
    transform
        As for `Roi.from_labels`.
    """

    labels: Any
    members: Mapping[str, Any]
    transform: Array | None = None

    def __getitem__(self, name: str) -> Roi:
        return LabelRoi(self.labels, self.members[name], self.transform)

    def __iter__(self) -> Iterator[str]:
        return iter(self.members)

    def __len__(self) -> int:
        return len(self.members)

    def extent(self, shape: tuple[int, int]) -> Region:
        return self._labelled.extent(shape)

    def numbers(self, region: Region) -> Array:
        """Return the place among the members of each pixel's label, or -1."""
        if not (self.members and region.size):
            return np.full(region.shape, -1)
        (ascending, order), (found, lengths) = self._sorted, _runs(self._labelled.values(region))
        with np.errstate(invalid="ignore"):  # what the cast spoils is not equal afterwards
            at = ascending[:-1].searchsorted(found.astype(ascending.dtype))
        return np.where(ascending[at] == found, order[at], -1).repeat(lengths).reshape(region.shape)

    @property
    def _labelled(self) -> LabelRoi:
        return LabelRoi(self.labels, None, self.transform)

    @cached_property
    def _sorted(self) -> tuple[Array, Array]:
        labels = np.array(list(self.members.values()))
        return np.sort(labels), np.argsort(labels)


def rois_by_name(rois: Rois, argument: str = "rois") -> Mapping[str, Roi]:
    """Return what a ``rois`` argument stands for; None has no ROI.

    An array's labels, but for 0, are "Label 1" and so on, segments are "Segment 1", and
    classes have their names.
    """
    if rois is None or isinstance(rois, Partition):
        return {} if rois is None else rois
    if hasattr(rois, "balanced_accuracy"):
        return Partition(rois.labels(), {name: label for label, name in rois.names.items()})
    if hasattr(rois, "n_segments"):
        return Partition(rois.labels(), {f"Segment {k + 1}": k + 1 for k in range(rois.n_segments)})
    if isinstance(rois, Mapping) and all(isinstance(roi, Roi) for roi in rois.values()):
        return rois
    if len(getattr(rois, "shape", ())) != 2 or not hasattr(rois, "dtype"):
        raise ArgumentError(
            f"{argument} must be a dict of Rois by name, a two-dimensional array of labels or "
            f"Segments, not {' '.join(repr(rois).split()):.40}."
        )
    return Partition(rois, {f"Label {int(label)}": label for label in labels_in(rois, argument)})


def partitioned(rois: Mapping[str, Roi]) -> list[tuple[Array, Partition | Roi]]:
    """Join the ROIs that share a label image. Each item has the places of its ROIs among all."""
    if isinstance(rois, Partition):
        return [(np.arange(len(rois)), rois)]
    found: list[tuple[Array, Partition | Roi]] = []
    shared: dict[Hashable, tuple[LabelRoi, dict[Any, int]]] = {}
    for place, roi in enumerate(rois.values()):
        if isinstance(roi, LabelRoi) and isinstance(roi.label, int | np.integer):
            places = shared.setdefault(_identity(roi), (roi, {}))[1]
            if places.setdefault(roi.label, place) == place:
                continue
        found.append((np.array([place]), roi))
    names = list(rois)
    for first, places in shared.values():
        members = {names[place]: label for label, place in places.items()}
        whole = Partition(first.labels, members, first.transform) if len(members) > 1 else first
        found.append((np.array(list(places.values())), whole))
    return found


def _identity(roi: LabelRoi) -> Hashable:
    # `Segments.labels` makes a new dask array each time, but its name stands for its content.
    image = roi.labels.name if hasattr(roi.labels, "dask") else id(roi.labels)
    return image, None if roi.transform is None else roi.transform.tobytes()


def labels_in(labels: Any, argument: str = "labels", region: Region | None = None) -> Array:
    """Return the labels, but for 0, that an array or a region of it has, in order."""
    found, whole = [np.zeros(0, labels.dtype)], region or Region.whole(labels.shape)
    if found[0].dtype.kind not in "buif":
        raise ArgumentError(f"{argument} must have numbers as labels, not {found[0].dtype}.")
    for band in whole.tiles(max(geometry.BAND_PIXELS // max(whole.shape[1], 1), 1), whole.right):
        own = _runs(np.asarray(labels[band.slices]))[0]
        own = _distinct(own[(own != 0) & (own == own)])  # NaN was not measured
        if own.dtype.kind == "f" and ((np.abs(own) >= 2.0**63) | (own != np.rint(own))).any():
            raise ArgumentError(f"{argument} must have whole numbers as labels.")
        found.append(own)
    return _distinct(np.concatenate(found))


def _distinct(values: Array) -> Array:
    """`np.unique` hashes integers, which for a million of them is slower than sorting."""
    return _runs(np.sort(values))[0] if len(values) else values


def _runs(values: Array) -> tuple[Array, Array]:
    """Return the value and the length of each run. Labels have far fewer runs than pixels."""
    flat = values.ravel()
    starts = np.flatnonzero(np.append(True, flat[1:] != flat[:-1]))
    return flat[starts], np.diff(starts, append=len(flat))
