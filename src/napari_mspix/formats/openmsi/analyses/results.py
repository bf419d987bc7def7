"""The results that an OpenMSI file can hold beside an image."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from napari_mspix.model.arrays import Array

#: BASTet's type for an analysis that is not one of its own, and our attribute that says which.
GENERIC, METHOD = "generic", "napari_mspix_method"


@dataclass(frozen=True, eq=False)
class Components:
    """An image taken apart into a few images, each with its spectrum.

    Attributes
    ----------
    images
        A numpy or dask array of (components, rows, columns).
    spectra
        (components, channels).
    mz
        The m/z of each channel of `spectra`, if known.
    method
        Such as ``"nmf"`` or ``"pca"``.
    parameters, run_info
        How it was computed, and when and by what: anything that JSON can hold.
    """

    name: str
    images: Any
    spectra: Array
    mz: Array | None = None
    method: str = "nmf"
    parameters: Mapping[str, Any] = field(default_factory=dict)
    run_info: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Clusters:
    """Pixels grouped by their spectra. The other attributes are those of `Components`.

    Attributes
    ----------
    labels
        A numpy or dask array of (rows, columns): clusters from 1, and 0 for a pixel in none.
    centers
        (clusters, channels), if known; row 0 belongs to label 1.
    """

    name: str
    labels: Any
    centers: Array | None = None
    mz: Array | None = None
    method: str = "kmeans"
    parameters: Mapping[str, Any] = field(default_factory=dict)
    run_info: Mapping[str, Any] = field(default_factory=dict)
