"""The parts of an ``.h5ad`` file, as AnnData encodes them."""

from collections.abc import Iterable
from typing import Any

import h5py


def start_file(file: h5py.File) -> None:
    encoded(file, "anndata", "0.1.0")
    for name in ("obsm", "varm", "obsp", "varp", "layers", "uns"):
        encoded(file.create_group(name), "dict", "0.1.0")


def frame(file: h5py.File, name: str, columns: list[str]) -> h5py.Group:
    group = encoded(file.create_group(name), "dataframe")
    group.attrs["_index"] = "_index"
    group.attrs.create("column-order", columns, dtype=h5py.string_dtype())
    return group


def categorical(group: h5py.Group, name: str, categories: Iterable[object]) -> h5py.Group:
    """Return a column that has yet to be given its ``codes``."""
    column = encoded(group.create_group(name), "categorical")
    column.attrs["ordered"] = False
    texts(column, "categories", categories)
    return column


def texts(group: h5py.Group, name: str, values: Iterable[object]) -> None:
    plain = [str(text).replace("\0", "\ufffd").encode(errors="replace") for text in values]
    dataset = group.create_dataset(name, (len(plain),), h5py.string_dtype(), plain or None)
    encoded(dataset, "string-array")


def encoded(node: Any, kind: str, version: str = "0.2.0") -> Any:
    node.attrs.update({"encoding-type": kind, "encoding-version": version})
    return node
