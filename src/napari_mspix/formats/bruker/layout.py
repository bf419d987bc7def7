"""Where a run's frames lie: on a raster, in regions, or in a row."""

from typing import Any

import numpy as np

from napari_mspix.formats.bruker.areas import area_names
from napari_mspix.formats.bruker.database import Acquisition
from napari_mspix.formats.shared.pixels import PixelList, check_spread
from napari_mspix.formats.shared.spectra import fit_grid
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.facts import REGIONS
from napari_mspix.model.geometry.runs import as_runs


def lay_out(
    run: Acquisition, frames: Array
) -> tuple[PixelList, tuple[float, float] | None, dict[str, Any]]:
    """Return the pixels of some frames, their size, and what they add to the metadata."""
    if not run.is_raster:
        names = {
            str(n): run.spots[k] for n, k in enumerate(frames["id"].tolist()) if k in run.spots
        }
        columns = np.arange(len(frames))
        pixels = PixelList(run.path, (1, len(frames)), 0 * columns, columns)
        return pixels, None, {"spots": names} if names else {}
    # All images of a run share a grid, so that they lie on top of one another.
    placed = run.frames[is_placed(run.frames)]
    grid = fit_grid(run.path, placed["y"], placed["x"])
    check_spread(run.path, grid.shape, len(placed))
    rows, columns = frames["y"] - grid.origin[0], frames["x"] - grid.origin[1]
    order = np.argsort(frames["region"], kind="stable")
    numbered = {
        int(frames["region"][own[0]]): as_runs(rows[own], columns[own])
        for own in np.split(order, np.flatnonzero(np.diff(frames["region"][order])) + 1)
    }
    regions = {f"R{number:02d}": runs for number, runs in numbered.items()}
    named: dict[str, list[Any]] = {}
    for number, name in enumerate(area_names(run.path, int(placed["region"].max()) + 1)):
        if name and name not in regions and number in numbered:
            named.setdefault(name, []).extend(numbered[number])
    regions |= named
    pixels = PixelList(run.path, grid.shape, rows, columns)
    return pixels, _pixel_size(placed), grid.metadata | {REGIONS: regions}


def is_placed(frames: Array) -> Array:
    return np.asarray(frames["is_placed"] & (frames["x"] >= 0) & (frames["y"] >= 0))


def _pixel_size(frames: Array) -> tuple[float, float] | None:
    """Return how far the stage moves for one step of each index, within the regions."""
    regions = np.unique(frames["region"], return_inverse=True)[1]
    with np.errstate(all="ignore"):
        centred = np.array(
            [
                frames[name] - (np.bincount(regions, frames[name]) / np.bincount(regions))[regions]
                for name in ("y", "x", "motor_y", "motor_x")
            ]
        ).T
        moments = centred[:, :2].T @ centred
        if not np.isfinite(moments).all():
            return None
        steps = np.hypot(*np.linalg.lstsq(moments[:, :2], moments[:, 2:], rcond=1e-9)[0].T)
    steps = np.where(moments.diagonal() > 0, steps, steps.max())  # a single row or column
    if not 1e-3 < steps.min() <= steps.max() < 1e6:
        return None
    # The stage's own scale is out by up to a few parts in a thousand.
    height, width = (
        round(s) if abs(round(s) / s - 1) < 0.01 else float(f"{s:.3g}") for s in steps.tolist()
    )
    return float(height), float(width)
