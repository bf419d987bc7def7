"""A source over a dense array."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from napari_mspix.model.arrays import Array, native_dtype
from napari_mspix.model.data.block import Block, block_regions
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.mz.axis import Axis, ascending_order


class DenseSource(Source):
    """Blocks from anything that slices like an array of (rows, columns, channels).

    `order` is `ascending_order` of the array's own axis. Override `_read` for other layouts.
    """

    def __init__(
        self, info: ImageInfo, cube: Any, order: Array | None = None, sampled: Array | None = None
    ) -> None:
        super().__init__(info)
        self._cube, self._order, self._mask = cube, order, sampled

    def _read(self, region: Region, channels: slice) -> Array:
        """Return (rows, columns, channels) for a slice of the array's own axis."""
        return np.asarray(self._cube[(*region.slices, channels)])

    def _blocks(self, region: Region, channels: range | None) -> Iterator[Block]:
        wanted = channels or range(len(self.info.axis))
        stored = slice(wanted.start, wanted.stop)
        picks = None if self._order is None else self._order[stored]
        if picks is not None:
            stored = slice(int(picks.min()), int(picks.max()) + 1)
        depth = stored.stop - stored.start
        for part in block_regions(region, depth * region.shape[1], depth):
            values = self._read(part, stored).astype(self.info.dtype, copy=False)
            if picks is not None:
                values = values[..., picks - stored.start]
            if self._mask is not None:
                values = np.where(self._mask[part.slices][..., None], values, values.dtype.type(0))
            yield Block.from_dense(part, values, wanted.start)

    def _sampled(self, region: Region) -> Array:
        return super()._sampled(region) if self._mask is None else self._mask[region.slices].copy()


class _PlanesSource(DenseSource):
    def _read(self, region: Region, channels: slice) -> Array:
        return np.asarray(self._cube[(channels, *region.slices)]).transpose(1, 2, 0)


def array_source(
    cube: Any,
    mz: ArrayLike | None,
    pixel_size_um: tuple[float, float] | None,
    sampled: ArrayLike | None,
    metadata: dict[str, Any] | None,
    channel_axis: int,
    names: Sequence[str] | None,
) -> Source:
    """Check the arguments of `MassImage.from_array`, and return its source."""
    cube = cube if hasattr(cube, "shape") else np.asarray(cube)
    if len(cube.shape) != 3 or np.dtype(cube.dtype).kind not in "buif":
        raise MassImageError("A mass image needs an array of real numbers in three dimensions.")
    rows, columns, depth = (*cube.shape[1:], cube.shape[0]) if channel_axis == 0 else cube.shape
    values = np.arange(depth, dtype=float) if mz is None else np.asarray(mz, dtype=float)
    mask = None if sampled is None else np.asarray(sampled, dtype=bool)
    if values.shape != (depth,) or (mask is not None and mask.shape != (rows, columns)):
        raise MassImageError(
            f"An array of {rows} × {columns} pixels and {depth} channels needs as many m/z "
            "values, and a mask of that shape."
        )
    if names is not None and (isinstance(names, str) or not len(names) == len(set(names)) == depth):
        raise MassImageError(f"An array of {depth} channels needs as many names, all different.")
    order = ascending_order(values)
    places = range(depth) if order is None else order.tolist()
    ordered = None if names is None else tuple(map(str, np.array(names, object)[places]))
    info = ImageInfo(
        path=Path("array"),
        format="array",
        shape=(rows, columns),
        axis=Axis(
            values if order is None else values[order], "channel" if mz is None else "mz", ordered
        ),
        dtype=native_dtype(cube.dtype),
        n_entries=rows * columns * depth,
        pixel_size_um=pixel_size_um,
        metadata=dict(metadata or {}),
        max_count=depth,
    )
    return (_PlanesSource if channel_axis == 0 else DenseSource)(info, cube, order, mask)
