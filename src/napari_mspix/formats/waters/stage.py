"""From the stage's positions, in millimetres, to pixels."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.limits import MAX_SIDE

#: A smaller move than this share of the usual one is the stage's jitter.
_JITTER = 0.05
#: A position may be this many pixels from its place on the raster.
_ASTRAY = 0.35


@dataclass(frozen=True, eq=False)
class Raster:
    """The (y, x) of the first pixel and of one step, in mm. A side of one pixel has no step."""

    origin: Array
    steps: Array

    @classmethod
    def of(cls, path: Path, positions: Array) -> "Raster | None":
        """Fit (y, x) positions, in the order of measuring; None if the stage never moved."""
        if not (np.abs(positions) < 1e6).all():
            raise MassImageError(f"{path}: a stage position is out of range; it is damaged.")
        moves = np.abs(np.diff(positions, axis=0))
        if not len(lengths := moves.max(axis=1, initial=0)[moves.any(axis=1)]):
            return None
        steps = np.array([_step(own[own > _JITTER * np.median(lengths)]) for own in moves.T])
        lowest = positions.min(axis=0)
        places = (positions - lowest) / steps
        shift = np.median(places - np.rint(places), axis=0)  # the lowest has its own jitter
        if np.abs(places - shift - np.rint(places)).max() > _ASTRAY or places.max() > MAX_SIDE:
            raise MassImageError(
                f"{path}: its stage positions lie on no even raster; export imzML from HDI."
            )
        return cls(lowest + shift * np.where(np.isfinite(steps), steps, 0), steps)

    @property
    def pixel_size_um(self) -> tuple[float, float]:
        height, width = (
            float(f"{1000 * s:.4g}")
            for s in np.where(np.isfinite(self.steps), self.steps, self.steps.min())
        )
        return height, width

    def pixels(self, positions: Array) -> Array:
        """Return each position's (row, column). A later function's scan may be well on its way.

        Going backwards, it may then be just before the first pixel. Any further, it is elsewhere.
        """
        with np.errstate(invalid="ignore"):
            places = np.nan_to_num(np.floor((positions - self.origin) / self.steps + _ASTRAY))
        lowest = 0 if places.min(initial=0) >= -1 else -MAX_SIDE
        return np.asarray(places.clip(lowest, MAX_SIDE).astype(np.int64))


def _step(moves: Array) -> float:
    """Return the usual move. In a mean, the positions' rounding cancels out."""
    if not len(moves):
        return np.inf
    usual = np.quantile(moves, 0.25, method="lower")
    return float(moves[np.abs(moves / usual - 1) < 0.4].mean())
