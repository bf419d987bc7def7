"""Ion mobility, as 1/K0 in V·s/cm²."""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from napari_mspix.model.arrays import Array

#: Both ends are included.
MobilityRange: TypeAlias = tuple[float, float]
ANY_MOBILITY: MobilityRange = -math.inf, math.inf
#: Two values of 1/K0 that are this close, as a share, may be of one ion. Libraries agree so well.
SAME_ION = 0.02

#: The Mason-Schamp equation's constants for nitrogen at 305 K, as Bruker has them.
_CCS_FACTOR, _NITROGEN = 1059.864, 28.013


@dataclass(frozen=True, eq=False)
class MobilitySteps:
    """The rising `values` at which mobilograms are drawn. If `is_exact`, each point lies at one."""

    values: Array
    is_exact: bool

    def is_like(self, other: "MobilitySteps") -> bool:
        return np.array_equal(self.values, other.values)


def cross_section(mobility: float, mz: float, charge: int = 1) -> float:
    """Return the collision cross-section in nitrogen, in Å²."""
    mass = mz * abs(charge)
    return _CCS_FACTOR * abs(charge) * mobility / math.sqrt(mass * _NITROGEN / (mass + _NITROGEN))


def mobility_of(ccs: float, mz: float, charge: int = 1) -> float:
    """Undo `cross_section`."""
    return ccs / cross_section(1, mz, charge)


def describe_mobility(mobility: MobilityRange | float | None) -> str:
    """Return what follows an ion's m/z to give its mobility, as it can also be typed."""
    if isinstance(mobility, tuple):
        return ", 1/K0 {:.6g}-{:.6g}".format(*mobility)
    return "" if mobility is None else f", 1/K0 {mobility:.6g}"
