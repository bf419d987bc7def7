"""Carrying users' own files and datasets from one mspix to another.

A folder cannot hold a dataset, nor HDF5 a file. So packing keeps extra files as byte datasets
in the group `FILES`, unpacking keeps extra datasets in the file `DATASETS`, and going back
undoes each.
"""

import contextlib
import shutil
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath

import h5py
import numpy as np

from napari_mspix.formats.mspix.parts import ARRAYS, METADATA_DATASETS, loose_files
from napari_mspix.formats.shared.hdf5.files import create_file, damage_in, open_file, top_names
from napari_mspix.formats.shared.staging import check_space, is_litter
from napari_mspix.model.data.source import ImageInfo
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.limits import MAX_NESTING, check_limit

FILES = "extra_files"
DATASETS = "extra_datasets.h5"
_OWN = (*ARRAYS, *METADATA_DATASETS)
_PIECE = 2**24


def extra_files(folder: Path) -> Iterator[Path]:
    """Yield the files in a loose mspix that are not part of the format. Links are not followed."""
    own = {path for paths in loose_files(folder).values() for path in paths}
    for path in sorted(folder.rglob("*")):
        litter = any(is_litter(part) for part in path.relative_to(folder).parts)
        if path.is_file() and not (litter or path.is_symlink() or path in own):
            yield path


def has_extras(info: ImageInfo) -> bool:
    """Return whether an image is an mspix with anything in it that is not part of the format."""
    # An open image can be written even if its file has been moved or deleted since.
    with contextlib.suppress(OSError, MassImageError):
        if info.format == "mspix":
            with open_file(info.path) as packed, damage_in(info.path):
                return bool(len(packed.attrs) or set(packed) - set(_OWN))
        return info.format == "mspix-loose" and any(extra_files(info.path))
    return False


def copy_into_file(info: ImageInfo, file: h5py.File) -> None:
    """Copy the extras of an mspix, if `info` is one, into a packed mspix."""
    if info.format == "mspix":
        _copy_datasets(info.path, file, skip=_OWN)
    elif info.format == "mspix-loose":
        for path in extra_files(info.path):
            names = top_names(path) if path == info.path / DATASETS else None
            if names is not None and h5py.is_hdf5(path) and names.isdisjoint((*_OWN, FILES)):
                _copy_datasets(path, file, skip=())
            else:
                _pack_file(path, file, f"{FILES}/{path.relative_to(info.path).as_posix()}")


def copy_into_folder(info: ImageInfo, folder: Path) -> None:
    """Copy the extras of an mspix, if `info` is one, into a loose mspix."""
    if info.format == "mspix-loose":
        for path in extra_files(info.path):
            target = folder / path.relative_to(info.path)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, target)
    elif info.format == "mspix":
        with open_file(info.path) as packed, damage_in(info.path):
            unpack = _is_file_tree(packed, FILES, info.path, depth=0)
            skip = (*_OWN, FILES) if unpack else _OWN
            if len(packed.attrs) or set(packed) - set(skip):
                with create_file(folder / DATASETS) as file:
                    _copy_datasets(info.path, file, skip)
            if unpack:
                _unpack_files(packed[FILES], folder, info.path)


def _copy_datasets(path: Path, target: h5py.File, skip: tuple[str, ...]) -> None:
    with open_file(path) as source, damage_in(path):
        for key in source.attrs:
            target.attrs.create(key, source.attrs[key], dtype=source.attrs.get_id(key).dtype)
        for name in (name for name in source if name not in skip):
            link = source.get(name, getlink=True)
            if isinstance(link, h5py.HardLink):
                source.copy(name, target)
            else:
                target[name] = link


def _pack_file(path: Path, file: h5py.File, name: str) -> None:
    dataset = file.create_dataset(name, (path.stat().st_size,), np.uint8)
    with path.open("rb") as stream:
        for start in range(0, len(dataset), _PIECE):
            dataset[start : start + _PIECE] = np.frombuffer(stream.read(_PIECE), np.uint8)


def _is_file_tree(parent: h5py.Group, name: str, path: Path, depth: int) -> bool:
    """Return whether a member is only groups and byte datasets, all with harmless names."""
    check_limit(path, "levels of folders", depth, MAX_NESTING)
    harmless = PureWindowsPath(name).parts == (name,) and name.strip(". ") and ":" not in name
    if not harmless or not isinstance(parent.get(name, getlink=True), h5py.HardLink):
        return False
    member = parent[name]
    if isinstance(member, h5py.Group):
        return all(_is_file_tree(member, child, path, depth + 1) for child in member)
    is_bytes = isinstance(member, h5py.Dataset) and member.dtype == np.uint8 and member.ndim == 1
    return depth > 0 and is_bytes and not (member.external or member.is_virtual)


def _unpack_files(group: h5py.Group, folder: Path, path: Path) -> None:
    for name, member in group.items():
        target = folder / name
        if target.exists():
            raise MassImageError(f"{path}: its extra file {name} would replace part of the image.")
        if isinstance(member, h5py.Group):
            target.mkdir()
            _unpack_files(member, target, path)
            continue
        check_space(target, len(member))
        with target.open("xb") as stream:
            for start in range(0, len(member), _PIECE):
                stream.write(member[start : start + _PIECE])
