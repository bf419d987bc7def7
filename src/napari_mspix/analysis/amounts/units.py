"""Units of amounts, and the step from an amount in a whole spot to one for each area or gram."""

import re
import unicodedata

import numpy as np

from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError

_POWERS = {"a": -18, "f": -15, "p": -12, "n": -9, "u": -6, "m": -3, "": 0, "k": 3}
_AMOUNT = re.compile(r"([afpnumk]?)(g|mol)")
_AREAS_UM2 = {"um2": 1.0, "mm2": 1e6, "cm2": 1e8}
_UM3_IN_CM3 = 1e12


def plain_unit(unit: str) -> str:
    """Return one spelling for ``µg/mm²``, ``ug / mm^2`` and the like."""
    text = unicodedata.normalize("NFKC", unit).replace("μ", "u").replace("mcg", "ug")
    return re.sub(r"[\s^]", "", text)


def is_whole_amount(unit: str) -> bool:
    """Return whether a unit is a mass or a number of moles, and so no concentration."""
    return bool(_AMOUNT.fullmatch(plain_unit(unit)))


def is_per_gram(unit: str) -> bool:
    below = _AMOUNT.fullmatch(plain_unit(unit).partition("/")[2])
    return below is not None and below[2] == "g"


def spot_factors(
    per_spot: str,
    unit: str,
    n_pixels: Array,
    areas_um2: Array,
    thickness_um: float | None,
    density: float | None,
) -> Array:
    """Return what one `per_spot` in each spot is, in `unit`."""
    above, _, below = plain_unit(unit).partition("/")
    given, wanted = _AMOUNT.fullmatch(plain_unit(per_spot)), _AMOUNT.fullmatch(above)
    if given is None:
        raise MassImageError(f"A spot's amount is in a unit such as ng or pmol, not {per_spot!r}.")
    is_known = below in ("pixel", *_AREAS_UM2) or is_per_gram(unit)
    if wanted is None or wanted[2] != given[2] or not is_known:
        raise MassImageError(
            f"{per_spot} in a spot cannot be turned into {unit!r}; choose a unit such as "
            f"{per_spot}/mm², {per_spot}/pixel or µ{given[2]}/g."
        )
    factor = 10.0 ** (_POWERS[given[1]] - _POWERS[wanted[1]])
    if not np.isfinite(n_pixels if below == "pixel" else areas_um2).all():
        raise MassImageError(
            f"The spots' areas are not known; set the pixel size, or choose {per_spot}/pixel."
        )
    if below == "pixel":
        return np.asarray(factor / n_pixels)
    if below in _AREAS_UM2:
        return np.asarray(factor * _AREAS_UM2[below] / areas_um2)
    if not (thickness_um and density):
        raise MassImageError(
            f"From {per_spot} in a spot to {unit} needs the section's thickness and density; give "
            f"both, or choose {per_spot}/mm²."
        )
    grams = areas_um2 * thickness_um / _UM3_IN_CM3 * density
    return np.asarray(factor * 10.0 ** _POWERS[below[:-1]] / grams)
