"""A standard curve as plain data, which a quantified ion carries wherever it goes."""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

from napari_mspix.model.errors import MassImageError

Weights: TypeAlias = Literal["1/x", "1/x^2"] | None
#: A pixel's area in µm², if that is known, and how many measured pixels lie along its side.
Pixel: TypeAlias = tuple[float | None, int]


@dataclass(frozen=True)
class Spot:
    """One standard. Its `amount` is in the line's unit, and is 0 for a blank."""

    section: str
    roi: str
    amount: float
    signal: float
    n_pixels: float
    is_left_out: bool = False


@dataclass(frozen=True)
class Line:
    """Signal = `intercept` + `slope` × amount.

    Attributes
    ----------
    pixel
        The pixels that it holds for; None if it holds for any, as one of a ratio does.
    notes
        The warnings about it.
    """

    slope: float
    intercept: float
    unit: str
    lod: float
    loq: float
    spots: tuple[Spot, ...]
    weights: Weights
    alpha: float
    pixel: Pixel | None = None
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not (0 < self.slope < math.inf and len(self.used) > 2):
            raise MassImageError("A standard curve needs three standards, and must rise.")

    @property
    def used(self) -> list[Spot]:
        return [spot for spot in self.spots if not spot.is_left_out]

    @property
    def highest(self) -> float:
        return max(spot.amount for spot in self.used)

    @property
    def span(self) -> str:
        """The amounts that it can quantify, in words."""
        return f"{spell_amount(self.loq)} to {spell_amount(self.highest)}"

    def require(self, pixel: Pixel, place: object) -> None:
        """Refuse pixels other than those of the standards."""
        if self.pixel is not None and not are_alike(self.pixel, pixel):
            raise MassImageError(
                f"{place}: it has {describe_pixel(pixel)}, but the standards had "
                f"{describe_pixel(self.pixel)}, and a curve holds only for those. Measure and bin "
                "both alike, or fit the ratio to an internal standard."
            )


def spell_amount(amount: float) -> str:
    """Return three digits of an amount or a limit."""
    return f"{float(f'{amount:.3g}'):,.10g}" if amount < math.inf else "not reached"


def are_alike(first: Pixel, second: Pixel) -> bool:
    (a, a_bin), (b, b_bin) = first, second
    return a_bin == b_bin and not (a and b and not math.isclose(a, b, rel_tol=0.01))


def describe_pixel(pixel: Pixel) -> str:
    area, side = pixel
    kind = f"bins of {side} × {side}" if side > 1 else "pixels" if area else "unbinned pixels"
    return f"{kind} of {area:,.6g} µm²" if area else kind
