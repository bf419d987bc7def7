"""Small images for tests: dense truth, and mspix files of it written without the library."""

import json

import h5py
import numpy as np


def random_cube(seed=0, shape=(6, 9, 12), dtype="u2", density=0.4):
    """Return (rows, columns, channels) over a type's range, and an ascending m/z axis."""
    random, dtype = np.random.default_rng(seed), np.dtype(dtype)
    if dtype.kind == "f":
        values = random.normal(50, 60, shape).astype(dtype)
    else:
        limits = np.iinfo(dtype)
        low, high = max(limits.min, -(2**40)), min(limits.max, 2**40)
        values = random.integers(low, high, shape, endpoint=True).astype(dtype)
    mz = np.sort(random.uniform(10, 1000, shape[2])).round(4)
    return np.where(random.random(shape) < density, values, 0).astype(dtype), mz


def dense(image):
    """Return an image's values as (rows, columns, channels)."""
    return image.cube().compute().transpose(1, 2, 0)


def block_sums(plane, level):
    side = 2**level
    rows = np.add.reduceat(plane.astype(float), np.arange(0, plane.shape[0], side), axis=0)
    return np.add.reduceat(rows, np.arange(0, plane.shape[1], side), axis=1)


def block_means(plane, level):
    return block_sums(plane, level) / block_sums(np.ones(plane.shape), level)


def mspix_parts(cube, mz, *, version="1.0.0", index_type="u2", shuffle=None, **metadata):
    """Return the arrays and metadata of an mspix.

    With `shuffle`, a seed, each pixel's entries come in any order and some are split in two.
    """
    rows, columns, _ = cube.shape
    pixels, channels = np.nonzero(cube.reshape(rows * columns, -1))
    values = cube.reshape(rows * columns, -1)[pixels, channels]
    if shuffle is not None:
        random = np.random.default_rng(shuffle)
        split = np.flatnonzero((random.random(len(values)) < 0.3) & (values != 1))
        halves = values[split] / 2 if cube.dtype.kind == "f" else values[split] // 2
        values[split] -= halves
        pixels, channels = (np.append(array, array[split]) for array in (pixels, channels))
        order = np.lexsort((random.random(len(pixels)), pixels))
        pixels, channels, values = pixels[order], channels[order], np.append(values, halves)[order]
    counts = np.bincount(pixels, minlength=rows * columns).reshape(rows, columns)
    arrays = {
        "pixel_channels": counts.astype("u2"),
        "pixel_intensities": cube.sum(axis=2, dtype="f8"),
        "indices": channels.astype(index_type),
        "intensities": values,
    }
    return arrays, {
        "mspix_version": version,
        "image_height_pixels": rows,
        "image_width_pixels": columns,
        "spectral_channels": np.asarray(mz).tolist(),
        "spectral_intensities": cube.sum(axis=(0, 1), dtype="f8").tolist(),
        **metadata,
    }


def save_loose(path, arrays, metadata):
    path.mkdir()
    (path / "metadata.json").write_text(json.dumps(metadata))
    for name, array in arrays.items():
        array.tofile(path / f"{name}.{array.dtype.kind}{8 * array.itemsize}")
    return path


def save_packed(path, arrays, metadata, chunk=None, **filters):
    with h5py.File(path, "w") as file:
        file["meta"] = json.dumps(metadata)
        file["metadata"] = [[json.dumps(metadata)]]
        for name, array in arrays.items():
            chunks = (
                tuple(min(chunk, size) for size in array.shape) if chunk and array.size else None
            )
            file.create_dataset(name, data=array, chunks=chunks, **(filters if chunks else {}))
    return path


def write_mspix(path, cube, mz, **options):
    """Write a loose mspix; `options` are those of `mspix_parts`."""
    return save_loose(path, *mspix_parts(cube, mz, **options))
