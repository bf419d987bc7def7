"""The table: a row for each sampled pixel, as in our AnnData, and a point at its centre."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from napari_mspix.engine.sums.census import Census
from napari_mspix.formats.anndata.membership import Membership
from napari_mspix.formats.spatialdata.contents import Contents
from napari_mspix.formats.spatialdata.rasters import Raster, tiles_of
from napari_mspix.model.arrays import Array
from napari_mspix.model.progress import Progress, report

#: SpatialData holds a table in memory, both to write it and to read it.
MAX_ROWS, MAX_VALUES = 5_000_000, 100_000_000


@dataclass(frozen=True, eq=False)
class PixelTable:
    """The parts of an AnnData, and by name the centres and coordinate systems of its points."""

    values: Any
    obs: Any
    var: Any
    spatial: Array
    points: dict[str, tuple[Any, dict[str, Array]]]


def excess(contents: Contents, census: Census) -> str | None:
    """Say why there can be no table, if there cannot."""
    n_rows = census.n_sampled
    gaps = sum(min(f.region.size, n_rows) * int(f.lacks.sum()) for f in contents.frames)
    if n_rows <= MAX_ROWS and census.n_entries + gaps <= MAX_VALUES:
        return None
    return (
        f"the table was left out, since it can have {MAX_ROWS:,} pixels and {MAX_VALUES:,} values "
        f"other than zero, not {n_rows:,} and {census.n_entries + gaps:,}. Write fewer ions or "
        "pixels, or write the table as AnnData."
    )


def tabulate(
    contents: Contents, images: Sequence[tuple[Raster, Any]], progress: Progress | None
) -> PixelTable:
    """Return the table, given each section's ions and the array that they were written to."""
    import pandas as pd  # they are slow to import
    from scipy import sparse

    source, frames = contents.source, contents.frames
    classes = {kind: members for kind, members in contents.classes.items() if members}
    values, parts = [], []
    for number, (frame, (raster, stored)) in enumerate(zip(frames, images, strict=True)):
        for tile in tiles_of(raster.shape):
            report(progress, number, len(frames))
            region = tile.shifted(frame.region.top, frame.region.left)
            y, x = np.nonzero(sampled := source.sampled(region))
            values.append(sparse.csr_matrix(stored[:, *tile.slices][:, sampled].T))
            columns = {"x": x + region.left, "y": y + region.top, "section": number}
            for kind, members in classes.items():
                columns[kind] = Membership(members, region.shifted(*source.offset)).first()[sampled]
            parts.append(pd.DataFrame(columns, dtype=np.int32))
    obs = pd.concat(parts, ignore_index=True)
    numbers, spatial, points = obs["section"].to_numpy(), np.empty((len(obs), 2)), {}
    for number, frame in enumerate(frames):
        if (own := numbers == number).any():
            centres = obs.loc[own, ["x", "y"]] - [frame.region.left, frame.region.top] + 0.5
            points[frame.element("centres")] = centres, (systems := frame.systems())
            matrix = systems.get("global", systems[frame.system])
            spatial[own] = centres.to_numpy() * matrix[[1, 0], [1, 0]] + matrix[[1, 0], 2]
    for kind, names in {"section": [frame.section for frame in frames], **classes}.items():
        obs[kind] = pd.Categorical.from_codes(obs[kind], list(map(str, names)))
    elements = pd.Categorical.from_codes(numbers, [frame.element("centres") for frame in frames])
    obs["region"], obs["instance_id"] = elements.remove_unused_categories(), obs.index
    obs.index = [f"{y}_{x}" for y, x in zip(obs["y"].tolist(), obs["x"].tolist(), strict=True)]
    var = pd.DataFrame({source.info.axis.kind: source.positions()}, source.names())
    return PixelTable(sparse.vstack(values, "csr"), obs, var, spatial, points)
