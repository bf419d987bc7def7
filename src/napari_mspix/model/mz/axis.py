"""The channels that every pixel of an image shares."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from napari_mspix.model.arguments import checked
from napari_mspix.model.arrays import Array, frozen
from napari_mspix.model.errors import ArgumentError, MassImageError
from napari_mspix.model.mz.window import Window

#: The name of a first channel, at m/z 0, that counts secondary electrons.
ELECTRONS = "SE"


@checked
@dataclass(frozen=True, eq=False)
class Axis:
    """An ascending axis of channels. Equal values are allowed, and stay separate channels.

    Attributes
    ----------
    values
        The position of each channel, as float64.
    kind
        What `values` are: ``"mz"``, flight ``"time"``, or a ``"channel"`` number where
        channels have only names.
    names
        A name for each channel, such as ``"P31→47"``, if the file has them.
    uncalibrated
        The flight times or earlier m/z from which `values` were derived, if any.
    centroid
        True for separate peaks, False for a profile, None when the file does not say.
    """

    values: Array
    kind: Literal["mz", "time", "channel"] = "mz"
    names: tuple[str, ...] | None = None
    uncalibrated: Array | None = None
    centroid: bool | None = None

    def __post_init__(self) -> None:
        if self.kind not in ("mz", "time", "channel"):
            raise ArgumentError(f'kind must be "mz", "time" or "channel", not {self.kind!r}.')
        values = frozen(np.asarray(self.values, dtype=np.float64))
        if values.ndim != 1 or not np.isfinite(values).all() or (values[1:] < values[:-1]).any():
            raise MassImageError("An axis needs finite values in ascending order.")
        times = values if self.uncalibrated is None else self.uncalibrated
        if times.shape != values.shape or (
            self.names is not None and len(self.names) != len(values)
        ):
            raise MassImageError("An axis needs one name and one time for each channel.")
        object.__setattr__(self, "values", values)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def label(self) -> str:
        """What to call the axis in a plot or a table."""
        return {"mz": "m/z", "time": "flight time", "channel": "channel"}[self.kind]

    @cached_property
    def is_centroid(self) -> bool:
        """Whether channels are separate peaks; judged from their spacing if nothing says."""
        if self.centroid is not None:
            return self.centroid
        if self.kind == "time":
            return False
        gaps = np.diff(self.values)
        if len(gaps) < 16 or self.names is not None:
            return True
        # A profile is even, and either fine or, as of a linear analyser, smoothly widening.
        is_widening = gaps[-1] > 1.2 * gaps[0] and (np.abs(np.diff(gaps)) < gaps[1:] / 20).all()
        return is_uneven(self.values) or bool(np.median(gaps) > 0.5 and not is_widening)

    def channels(self, selection: "Window | str") -> range:
        """Return the channels in a window, or the one channel with a given name."""
        if isinstance(selection, Window):
            find = self.values.searchsorted
            return range(find(selection.low, "left"), find(selection.high, "right"))
        if selection not in (self.names or ()):
            known = ", ".join(self.names[:20]) if self.names else "none"
            raise MassImageError(f"No channel is named {selection!r}; the names are: {known}.")
        assert self.names is not None
        channel = self.names.index(selection)
        return range(channel, channel + 1)

    def position(self, selection: "Window | str") -> float:
        """Return the value that stands for a window, or for a named channel."""
        if isinstance(selection, Window):
            return selection.position
        return float(self.values[self.channels(selection).start])

    def take(self, channels: range) -> "Axis":
        """Return the axis of a run of channels."""
        part = slice(channels.start, channels.stop)
        return replace(
            self,
            values=self.values[part],
            names=None if self.names is None else self.names[part],
            uncalibrated=None if self.uncalibrated is None else self.uncalibrated[part],
        )


def is_uneven(values: Array) -> bool:
    """Return False if most steps are nearly the same as the one before, as in a profile."""
    if len(values) < 17:
        return True
    firsts = np.arange(0, len(values) - 2, len(values) // 2**14 + 1)
    before, after = (values[firsts + k + 1] - values[firsts + k] for k in (0, 1))
    return bool(np.mean(np.abs(after - before) <= 0.3 * after) < 0.6 or not np.ptp(values[[0, -1]]))


def declared(axis: Axis, kind: Literal["mz", "time"]) -> Axis:
    """Return an axis as another kind. One that was calibrated goes back to its times."""
    if kind == axis.kind:
        return axis
    if axis.names is not None:
        raise MassImageError("its channels have names, so its axis cannot be declared.")
    if kind == "mz":
        return replace(axis, kind=kind)
    values = axis.values if axis.uncalibrated is None else axis.uncalibrated
    # Programs that know only m/z call anything centroids, or nothing.
    return Axis(values, kind, centroid=axis.centroid if is_uneven(values) else None)


def looks_like_times(values: Array) -> bool:
    """Return whether ascending values are a digitiser's clock, and could hardly be m/z.

    In microseconds they show that only by starting before the trigger.
    """
    steps = np.diff(values)
    if len(steps := steps[steps > 0]) < 16:
        return False
    ticks, (low, high) = steps / (step := np.quantile(steps, 0.1)), values[[0, -1]]
    if np.mean(np.abs(ticks - np.rint(ticks)) < 0.01) < 0.9:  # unused channels may be left out
        return False
    # A profile of proteins may be resampled evenly, but starts far from zero.
    return bool(low < 0 or high > 1e6 or (high > 5000 and low < high / 100 and step % 1 > 1e-6))


def ascending_order(values: Array) -> Array | None:
    """Return the stable order that sorts a file's axis, or None if it ascends already."""
    return np.argsort(values, kind="stable") if (values[1:] < values[:-1]).any() else None


def ion_channels(axis: Axis) -> range:
    """Return the channels that make up a pixel's TIC, RMS and maximum: all but the electrons."""
    has_electrons = axis.names is not None and axis.names[0] == ELECTRONS and axis.values[0] == 0
    return range(int(has_electrons and len(axis) > 1), len(axis))


def midpoints(values: Array) -> Array:
    """Return the edges between the channels of an axis."""
    return np.asarray((values[:-1] + values[1:]) / 2)
