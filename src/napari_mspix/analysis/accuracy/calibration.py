"""From flight time to m/z, or from a wrong m/z to the right one, by known peaks."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from napari_mspix.engine.image import MassImage, recalibrated
from napari_mspix.model.arguments import checked_as
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError


@checked_as(positions=ArrayLike, mz=ArrayLike, names=Iterable[Any])
@dataclass(frozen=True)
class Calibration:
    """A least-squares fit to known peaks. Call it with positions on the old axis to get m/z.

    Attributes
    ----------
    kind
        ``"tof"``: √(m/z) is linear in flight time. ``"mz"``: it is linear in the root of the
        old m/z, which is how a time-of-flight axis drifts; one peak just rescales the axis.
    positions
        Where the known peaks lie on the old axis.
    mz
        Their true m/z.
    names
        What they are, or empty.
    """

    kind: Literal["tof", "mz"]
    positions: tuple[float, ...]
    mz: tuple[float, ...]
    names: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.kind not in ("tof", "mz"):
            raise MassImageError(f'A calibration is of kind "tof" or "mz", not {self.kind!r}.')
        positions, mz = _vector(self.positions), _vector(self.mz)
        object.__setattr__(self, "positions", tuple(positions.tolist()))
        object.__setattr__(self, "mz", tuple(mz.tolist()))
        object.__setattr__(self, "names", tuple(self.names))
        if len(positions) != len(mz) or len(self.names) not in (0, len(mz)):
            raise MassImageError("A calibration needs one m/z, and one name if any, for each peak.")
        if (mz <= 0).any() or (self.kind == "mz" and (positions <= 0).any()):
            raise MassImageError("A calibration needs m/z values above zero.")
        is_scaling = self.kind == "mz" and len(mz) == 1
        if not is_scaling and min(len(set(self.positions)), len(set(self.mz))) < 2:
            raise MassImageError("A calibration needs at least two different peaks.")
        if not self.coefficients[0] > 0:
            raise MassImageError("Heavier ions must lie further along; check the peaks' order.")

    @property
    def coefficients(self) -> tuple[float, float]:
        """The `slope` and `origin` of ``√(m/z) = slope * (time - origin)``.

        For the kind ``"mz"``, the root of the old m/z stands for the time.
        """
        times, roots = self._times(self.positions), np.sqrt(self.mz)
        if len(times) == 1:
            return float(roots[0] / times[0]), 0.0
        with np.errstate(all="ignore"):  # a slope of zero or NaN is refused at once
            spread = times - times.mean()
            slope = spread @ (roots - roots.mean()) / (spread @ spread)
            return float(slope), float(times.mean() - roots.mean() / slope)

    @property
    def residuals(self) -> Array:
        """Each peak's fitted m/z less its true one. Two peaks always fit exactly."""
        return np.asarray(self(self.positions) - np.array(self.mz))

    @property
    def residuals_ppm(self) -> Array:
        return np.asarray(self.residuals / np.array(self.mz) * 1e6)

    def __call__(self, positions: ArrayLike) -> Any:
        """Return the m/z of one position or many. It is zero before the ions set off."""
        slope, origin = self.coefficients
        return (slope * np.maximum(self._times(positions) - origin, 0)) ** 2

    def inverse(self, mz: ArrayLike) -> Any:
        """Return where m/z values lie on the old axis."""
        slope, origin = self.coefficients
        times = np.sqrt(np.maximum(mz, 0)) / slope + origin
        return times if self.kind == "tof" else np.maximum(times, 0) ** 2

    def apply(self, image: MassImage) -> MassImage:
        """Return `image` on the calibrated axis, without reading it again.

        A ``"tof"`` calibration starts from the flight times, even if the image has m/z too.
        """
        axis, old = image.axis, image.mz
        if axis.kind == "channel" or (axis.kind == "time" and self.kind == "mz"):
            raise MassImageError(f"{image.path}: its {axis.label} axis cannot take this fit.")
        if self.kind == "tof" and axis.kind == "mz" and axis.uncalibrated is not None:
            old = axis.uncalibrated
        if max(self.positions) < old.min() or min(self.positions) > old.max():
            raise MassImageError(
                f"{image.path}: none of the calibration's peaks lies on its axis, which runs "
                f"from {old.min():g} to {old.max():g}; check their unit."
            )
        return recalibrated(image, self(old), self if old is image.mz else None)

    def _times(self, positions: ArrayLike) -> Array:
        values = np.asarray(positions, dtype=np.float64)
        return values if self.kind == "tof" else np.sqrt(np.maximum(values, 0))


@checked_as(names=Iterable[Any])
def fit_tof_calibration(times: ArrayLike, mz: ArrayLike, names: Sequence[str] = ()) -> Calibration:
    """Fit √(m/z) as a straight line in flight time, in any unit, to two or more known peaks.

    Examples
    --------
    >>> calibration = fit_tof_calibration([17.92, 21.80], [22.989, 38.963])
    >>> print(round(calibration(27.99), 1))
    73.1
    """
    return Calibration("tof", tuple(_vector(times)), tuple(_vector(mz)), tuple(names))


@checked_as(names=Iterable[Any])
def fit_mz_correction(observed: ArrayLike, mz: ArrayLike, names: Sequence[str] = ()) -> Calibration:
    """Fit a correction that takes one or more `observed` m/z values to their true `mz`.

    Examples
    --------
    >>> print(round(fit_mz_correction([100.01], [100.0])(200.02), 6))
    200.0
    """
    return Calibration("mz", tuple(_vector(observed)), tuple(_vector(mz)), tuple(names))


def _vector(values: Any) -> Array:
    try:
        array = np.array(values, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError, OverflowError):
        array = np.array([np.nan])
    if array.ndim != 1 or not np.isfinite(array).all():
        raise MassImageError("A calibration needs lists of finite numbers.")
    return array
