"""OpenMSI's small datasets: strings, parameters and free metadata."""

import contextlib
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from napari_mspix.formats.shared.hdf5.files import read_bytes
from napari_mspix.formats.shared.text import parse_json, to_json
from napari_mspix.model.errors import MassImageError

#: Larger datasets are data, such as an analysis's input, and not a description of it.
_MAX_VALUES = 1000
_MAX_BYTES = 2**20
_VERSIONS = {"instrument": "0.2", "methods": "0.3", "analysis": "0.2", "dependencydata": "0.3"}


def member(node: object, *names: str) -> Any:
    """Return what is at a path below a group, or None."""
    for name in names:
        node = node.get(name) if isinstance(node, h5py.Group) else None
    return node


def read_text(node: object, name: str, path: Path) -> str:
    """Return a group's string, which is empty if there is none."""
    dataset = member(node, name)
    if not isinstance(dataset, h5py.Dataset) or not _is_text(dataset) or dataset.size != 1:
        return ""
    return read_bytes(dataset, path).decode(errors="replace").rstrip("\0")


def read_values(group: object, path: Path) -> dict[str, Any]:
    """Return a group's small datasets as JSON values. One with a unit becomes a dict."""
    values = {}
    for name, dataset in group.items() if isinstance(group, h5py.Group) else ():
        if isinstance(name, str) and _is_small(dataset):
            value, unit = _read_value(dataset, path), _attribute(dataset, "unit")
            values[name] = {"value": value, "unit": unit} if unit else value
    return values


def new_group(parent: h5py.Group, name: str, kind: str) -> h5py.Group:
    """Make a group with the attributes of ``omsi_file_<kind>``."""
    group = parent.create_group(name)
    mark(group, f"omsi_file_{kind}", _VERSIONS.get(kind, "0.1"))
    return group


def mark(group: h5py.Group, omsi_type: str, version: str) -> None:
    group.attrs.update(omsi_type=omsi_type, version=version, timestamp=time.ctime())


def write_text(group: h5py.Group, name: str, text: str) -> h5py.Dataset:
    """Write a string in the shape (1,); BASTet cannot read a scalar one."""
    data = text.replace("\0", "").encode(errors="replace")
    return group.create_dataset(name, data=[data], dtype=h5py.string_dtype())


def write_values(group: h5py.Group, values: Mapping[str, Any]) -> None:
    """Write a dataset for each value: a string, a number, or else JSON."""
    for name, given in values.items():
        if not isinstance(name, str) or name in ("", ".") or {"/", "\0"} & set(name):
            raise MassImageError(f"{name!r} cannot be the name of a value in an OpenMSI file.")
        value = given.item() if isinstance(given, np.generic) else given
        if isinstance(value, str):
            write_text(group, name, value)
        elif isinstance(value, float) or (isinstance(value, int) and abs(value) < 2**63):
            group[name] = [value]
        else:
            write_text(group, name, to_json(value)).attrs["isjson"] = True


def _is_small(dataset: object) -> bool:
    """Return whether something is a dataset of a few strings or numbers."""
    if not isinstance(dataset, h5py.Dataset) or dataset.shape is None or dataset.external:
        return False
    is_number = dataset.dtype.kind in "buif" and dataset.dtype.itemsize <= 8
    fits = dataset.size <= _MAX_VALUES and dataset.nbytes <= _MAX_BYTES
    return fits and (is_number or _is_text(dataset))


def _read_value(dataset: h5py.Dataset, path: Path) -> Any:
    if not _is_text(dataset):
        return dataset[...].item() if dataset.size == 1 else dataset[...].tolist()
    items = [bytes(item).decode(errors="replace") for item in dataset[...].ravel()]
    if len(items) == 1 and _attribute(dataset, "isjson").lower() in ("true", "1"):
        with contextlib.suppress(MassImageError):
            return parse_json(f'{{"value": {items[0]}}}'.encode(), path)["value"]
    return items[0] if len(items) == 1 else items


def _is_text(dataset: h5py.Dataset) -> bool:
    return h5py.check_string_dtype(dataset.dtype) is not None


def _attribute(dataset: h5py.Dataset, name: str) -> str:
    value = dataset.attrs.get(name, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
