"""A range of m/z, and perhaps of ion mobility."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from napari_mspix.model.errors import ArgumentError, MassImageError
from napari_mspix.model.mz.mobility import MobilityRange, describe_mobility


@dataclass(frozen=True)
class Window:
    """A range of m/z, both ends included. On a time axis it is a range of flight time.

    With `mobility`, it holds only the points in that range of 1/K0, again with both ends.

    Examples
    --------
    >>> Window(22.5, 23.5) == Window.around(23, da=0.5)
    True
    """

    low: float
    high: float
    mobility: MobilityRange | None = field(default=None, kw_only=True)
    #: Where its peak lies, if it was made for one. It labels results, and selects nothing.
    centroid: float | None = field(default=None, kw_only=True, compare=False, repr=False)
    #: Its half-width in ppm, if it was given so. That too only labels it.
    ppm: float | None = field(default=None, kw_only=True, compare=False, repr=False)

    def __post_init__(self) -> None:
        low, high = _number(self.low), _number(self.high)
        if low > high:
            raise MassImageError(f"A window runs from low to high, not from {low:g} to {high:g}.")
        object.__setattr__(self, "low", low)
        object.__setattr__(self, "high", high)
        if self.mobility is not None:
            object.__setattr__(self, "mobility", as_mobility_range(self.mobility))

    @classmethod
    def around(
        cls,
        mz: float,
        *,
        ppm: float | None = None,
        da: float | None = None,
        mobility: MobilityRange | None = None,
    ) -> "Window":
        """Return the window `mz` ± a half-width, given in either `ppm` or `da`.

        Examples
        --------
        >>> Window.around(1000, ppm=10)
        Window(low=999.99, high=1000.01)
        """
        center = _number(mz)
        if ppm is not None and da is None:
            half_width = abs(center) * _number(ppm) / 1e6
        elif da is not None and ppm is None:
            half_width = _number(da)
        else:
            raise MassImageError("Give a window's half-width as either ppm or da.")
        if half_width < 0:
            raise MassImageError("A window's half-width cannot be negative.")
        return cls(
            center - half_width, center + half_width, ppm=ppm and _number(ppm), mobility=mobility
        )

    @property
    def center(self) -> float:
        """The m/z half-way between its ends."""
        return (self.low + self.high) / 2

    @property
    def position(self) -> float:
        """The m/z that stands for the window: its peak's centroid, or else its centre."""
        return self.center if self.centroid is None else self.centroid

    @property
    def half_width(self) -> float:
        """The distance from its `center` to either end."""
        return (self.high - self.low) / 2

    def __contains__(self, mz: float) -> bool:
        return self.low <= mz <= self.high

    def __str__(self) -> str:
        width = f"{self.half_width:.3g}" if self.ppm is None else f"{self.ppm:.3g} ppm"
        return f"{self.center:.7g} ± {width}{describe_mobility(self.mobility)}"

    def __repr__(self) -> str:
        mobility = "" if self.mobility is None else f", mobility={self.mobility!r}"
        return f"Window(low={self.low!r}, high={self.high!r}{mobility})"


def mobility_range(ion: object) -> MobilityRange | None:
    """Return that of a window. A channel's name, a sum or a ratio has none."""
    return ion.mobility if isinstance(ion, Window) else None


def ends_of(window: Window) -> list[float]:
    """Return a window as files keep it: the ends of its m/z, and then of any mobility."""
    return [window.low, window.high, *(window.mobility or ())]


def from_ends(ends: Sequence[float]) -> Window:
    low, high, *mobility = ends
    return Window(low, high, mobility=as_mobility_range(mobility) if mobility else None)


def describe_ends(window: Window) -> str:
    return f"{window.low:.8g} to {window.high:.8g}{describe_mobility(window.mobility)}"


def as_mobility_range(given: Any) -> MobilityRange:
    try:
        first, last = [] if isinstance(given, str) else given
    except (TypeError, ValueError):
        raise ArgumentError(
            f"mobility must be the two ends of a range of 1/K0, such as (1.38, 1.42), not "
            f"{given!r:.40}."
        ) from None
    if (low := _number(first)) > (high := _number(last)):
        raise MassImageError(f"mobility runs from low to high, not from {low:g} to {high:g}.")
    return low, high


def _number(value: float) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if math.isnan(number):
        raise ArgumentError(f"A window needs numbers, not {value!r}.")
    return number
