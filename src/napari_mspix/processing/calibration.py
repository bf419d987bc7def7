"""From flight time to m/z, or from a wrong m/z to the right one, by known peaks."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from napari_mspix.engine.image import MassImage, derive
from napari_mspix.engine.views import NewAxis
from napari_mspix.ions import IonLike, true_mz, usual_peaks
from napari_mspix.model.arguments import checked_as
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.step import Step
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.mz.axis import looks_like_times
from napari_mspix.model.progress import Progress

#: On other data, a known peak is looked for this far off, and counts as misplaced beyond the first.
_LEAST_MISFIT_PPM, _FURTHEST_PPM = 3.0, 500.0
#: A peak that is weaker than this share of its neighbour is not taken for a known one.
_LEAST_SHARE = 0.05
_MOST_CORRECTION = 0.01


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
        object.__setattr__(self, "names", tuple(map(str, self.names)))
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
        """Each known peak's error after the fit, in ppm."""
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
        return derive(image, Calibrate(self))

    def _times(self, positions: ArrayLike) -> Array:
        values = np.asarray(positions, dtype=np.float64)
        return values if self.kind == "tof" else np.sqrt(np.maximum(values, 0))


@dataclass(frozen=True)
class Calibrate(Step):
    name, title, rank, relabels = "calibrate", "calibration", 20, True

    calibration: Calibration
    #: Whether it was replayed, so that its peaks were found in data that may not be this image's.
    is_replayed: bool = field(default=False, compare=False)

    def for_other_data(self) -> Self:
        return replace(self, is_replayed=True)

    def apply(self, image: MassImage, progress: Progress | None) -> NewAxis:
        fit, axis, old = self.calibration, image.axis, image.mz
        if axis.kind == "time" and fit.kind == "mz" and looks_like_times(old):
            # Work from before such an axis was recognised still opens.
            warn(
                image.path, "its axis is flight time, but was corrected as m/z; calibrate it anew."
            )
        elif axis.kind == "channel" or (axis.kind == "time" and fit.kind == "mz"):
            raise MassImageError(f"{image.path}: its {axis.label} axis cannot take this fit.")
        if fit.kind == "tof" and axis.kind == "mz" and axis.uncalibrated is not None:
            old = axis.uncalibrated
        if max(fit.positions) < old.min() or min(fit.positions) > old.max():
            raise MassImageError(
                f"{image.path}: none of the calibration's peaks lies on its axis, which runs "
                f"from {old.min():g} to {old.max():g}; check their unit."
            )
        return NewAxis(fit(old), fit if old is image.mz else None)

    def __str__(self) -> str:
        fit = self.calibration
        given = fit.names or [""] * len(fit.mz)
        names = [f"{name} at " * any(map(str.isalpha, name)) for name in given]
        taken = " That fit was taken over from an earlier analysis." * self.is_replayed
        peaks = "; ".join(
            f"{name}m/z {mz:.8g}, found at {position:.8g}"
            for name, mz, position in zip(names, fit.mz, fit.positions, strict=True)
        )
        if len(fit.mz) == 1:
            return f"The m/z axis was rescaled by one known peak ({peaks}).{taken}"
        against = "flight time" if fit.kind == "tof" else "its measured value"
        # Two peaks always fit exactly, so their residuals would prove nothing.
        worst = f"; the largest residual was {np.abs(fit.residuals_ppm).max():.1f} ppm"
        return (
            f"The m/z axis was calibrated by fitting √(m/z) as a linear function of {against}, for "
            f"{len(fit.mz)} known peaks ({peaks}){worst * (len(fit.mz) > 2)}.{taken}"
        )

    def code(self, image: str) -> str:
        fit = self.calibration
        function = "fit_tof_calibration" if fit.kind == "tof" else "fit_mz_correction"
        given = ", ".join(repr(list(part)) for part in (fit.positions, fit.mz, fit.names) if part)
        return f"analysis.{function}({given}).apply({image})"

    def misfit(self, result: MassImage, progress: Progress | None) -> str | None:
        if not self.is_replayed:
            return None
        peaks, fit = usual_peaks(result, progress), self.calibration
        for mz, residual in zip(fit.mz, fit.residuals_ppm, strict=True):
            near = [
                p for p in peaks if abs(p.mz - mz) < 1e-6 * _FURTHEST_PPM * mz or mz in p.window
            ]
            least = _LEAST_SHARE * max((peak.strength for peak in near), default=0)
            errors = {p: 1e6 * (p.mz / mz - 1) for p in near if p.strength >= least}
            if not any(
                abs(error - residual) <= max(_LEAST_MISFIT_PPM, 1e6 * p.window.half_width / mz / 4)
                for p, error in errors.items()
            ):
                nearest = min(errors.values(), key=abs, default=None)
                found = "is not found" if nearest is None else f"lies {nearest:+.0f} ppm off"
                return (
                    f"the calibration was fitted to other data, and here its peak at m/z {mz:.8g} "
                    f"{found}; calibrate this image anew."
                )
        return None


@checked_as(names=Iterable[Any], mz=Any)
def fit_tof_calibration(
    times: ArrayLike, mz: ArrayLike | Sequence[IonLike], names: Sequence[str] = ()
) -> Calibration:
    """Fit √(m/z) as a straight line in flight time, in any unit, to two or more known peaks.

    `mz` has their true m/z, as numbers or as ions such as ``"Na+"``.

    Examples
    --------
    >>> calibration = fit_tof_calibration([17.92, 21.80], ["Na+", "K+"])
    >>> print(round(calibration(27.99), 1))
    73.1
    """
    return _fit("tof", times, mz, names)


@checked_as(names=Iterable[Any], mz=Any)
def fit_mz_correction(
    observed: ArrayLike, mz: ArrayLike | Sequence[IonLike], names: Sequence[str] = ()
) -> Calibration:
    """Fit a correction that takes one or more `observed` m/z values to their true `mz`.

    Examples
    --------
    >>> print(round(fit_mz_correction([100.01], [100.0])(200.02), 6))
    200.0
    """
    fit = _fit("mz", observed, mz, names)
    if doubt := doubt_about(fit):
        warn("The correction", f'{doubt} Then open it with axis="time", for fit_tof_calibration.')
    return fit


def doubt_about(fit: Calibration) -> str | None:
    """Say if a correction moves m/z further than any instrument errs."""
    moves = np.abs(np.divide(fit.mz, fit.positions) - 1) if fit.kind == "mz" else np.zeros(1)
    if moves[worst := moves.argmax()] <= _MOST_CORRECTION + 1e-12:
        return None
    return (
        f"it takes {fit.positions[worst]:.6g} to m/z {fit.mz[worst]:.6g}, which is more than "
        f"{_MOST_CORRECTION:.0%}. Is the axis flight time?"
    )


def _fit(
    kind: Literal["tof", "mz"], positions: Any, ions: Any, names: Iterable[str]
) -> Calibration:
    given = list(ions) if np.iterable(ions) and not isinstance(ions, str) else [ions]
    names = tuple(names)
    if not names and all(isinstance(ion, str) and re.search("[A-Z]", ion) for ion in given):
        names = tuple(given)
    mz = _vector([true_mz(ion) for ion in given])
    return Calibration(kind, tuple(_vector(positions)), tuple(mz), names)


def _vector(values: Any) -> Array:
    try:
        array = np.array(values, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError, OverflowError):
        array = np.array([np.nan])
    if array.ndim != 1 or not np.isfinite(array).all():
        raise MassImageError("A calibration needs lists of finite numbers.")
    return array
