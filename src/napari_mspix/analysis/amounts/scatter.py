"""How far a spot strays from the line, and what follows: errors, limits, and whether it bends.

Weights say how the line is fitted, but not how real spots scatter. If that is by 5%, errors taken
from weights of 1/x are far too small at the top, and no weight says anything of a blank. So
for a weighted line, the error is averaged over many laws of scatter, each by how well it explains
the standards and the blanks. An unweighted line has one law, which gives DIN 32645.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from napari_mspix.model.arrays import Array
from napari_mspix.model.mz.line import Weights

POWERS: dict[Weights, int] = {None: 0, "1/x": 1, "1/x^2": 2}
#: Residuals below this share of the signal are rounding.
_EXACT = 1e-12
#: A bend counts if chance would give it this rarely, and it moves a standard by this share.
_BEND_CHANCE, _LEAST_BEND = 0.001, 0.15


@dataclass(frozen=True)
class Fits:
    """Weighted least squares along the last axis, for any number of lines at once."""

    slope: Any
    center: Any
    mean: Any
    total: Any
    spread: Any
    squares: Any

    @classmethod
    def of(cls, x: Array, y: Array, weights: Array) -> "Fits":
        def added(values: Any) -> Any:
            return (weights * values).sum(axis=-1, keepdims=True)

        total = added(1)
        center, mean = added(x) / total, added(y) / total
        spread = added((x - center) ** 2)
        slope = added((x - center) * (y - mean)) / spread
        squares = added((y - mean - slope * (x - center)) ** 2 + (_EXACT * np.abs(y).max()) ** 2)
        return cls(slope, center, mean, total, spread, squares)

    def at(self, x: Any) -> Any:
        return self.mean + self.slope * (x - self.center)


@dataclass(frozen=True, eq=False)
class Scatter:
    """The standards' true amounts, and those that the line gives them. Blanks are among them."""

    known: Array
    found: Array
    is_weighted: bool

    @property
    def freedom(self) -> int:
        return len(self.known) - 2

    def t(self, tail: float) -> float:
        from scipy.special import stdtrit

        return float(stdtrit(self.freedom, 1 - tail))

    def error(self, amounts: Any) -> Array:
        """Return the standard error of one more spot at each amount."""
        fits, shares = self._laws
        x = np.atleast_1d(np.asarray(amounts, float))
        unsure = self._variances(x.clip(0)) + 1 / fits.total + (x - fits.center) ** 2 / fits.spread
        # How far a law's own line lies from ours is known, so t is not to widen that part.
        off = (fits.at(x) - x) * 1.96 / self.t(0.025)
        variances = unsure * fits.squares / self.freedom + off**2
        return np.asarray(np.sqrt((shares * variances).sum(axis=0)))

    def limits(self, alpha: float) -> tuple[float, float]:
        """Return the limits of detection and of quantification; infinite if there is none."""
        one, two = self.t(alpha), self.t(alpha / 2)
        decision = one * float(self.error(0)[0])
        lod = 2 * decision
        if self.is_weighted:  # the scatter at the limit is more than at zero
            lod = self._least(lambda x: x - decision - one * self.error(x))
        loq = self._least(lambda x: x - 3 * two * self.error(x))
        return lod, max(loq, lod, self._lowest)

    def bend(self) -> int:
        """Return -1 if the standards flatten, 1 if they steepen, and 0 for a straight line."""
        from scipy.special import fdtrc

        own = self.known > 0
        x, y = self.known[own] / self.known.max(), self.found[own] / self.known.max()
        if len(np.unique(x.round(6))) < 3 or (n := len(x)) < 4:
            return 0
        powers, halves = np.r_[1, 0.05:2:0.05][:, None], np.geomspace(0.003, 10, 40)[:, None]
        shapes = np.vstack([x**powers, x / (x + halves)])[:, None]
        variances = self._all_variances(self.known[own])
        fits = Fits.of(shapes, y, 1 / variances)
        misfits = fits.squares[..., 0] * np.exp(np.log(variances).mean(axis=1))
        shape, law = np.unravel_index(misfits.argmin(), misfits.shape)
        chance = fdtrc(1, n - 3, (misfits[0].min() / misfits.min() - 1) * (n - 3))
        moved = fits.at(shapes)[shape, law] / x - 1
        if not (chance < _BEND_CHANCE and np.abs(moved).max() > _LEAST_BEND):
            return 0
        return 1 if shape < len(powers) and powers[shape, 0] > 1 else -1

    @property
    def _lowest(self) -> float:
        return float(self.known[self.known > 0].min())

    def _all_variances(self, x: Array) -> Array:
        """Return (laws, amounts): a constant scatter, that grows as counts do or as a share."""
        # Most are a share almost throughout, since pipetting and spraying scatter so.
        low, top = self._lowest, self.known.max()
        knees = np.r_[low * np.geomspace(0.25, 4, 10), np.geomspace(8 * low, top, 4)][:, None]
        return np.vstack([1 + x / (low * np.array([[0.5], [5]])), 1 + (x / knees) ** 2])

    def _variances(self, x: Array) -> Array:
        return self._all_variances(x) if self.is_weighted else np.ones((1, len(x)))

    @cached_property
    def _laws(self) -> tuple[Fits, Array]:
        """The line under each law, and the law's share by its restricted likelihood."""
        variances = self._variances(self.known)
        fits = Fits.of(self.known, self.found, 1 / variances)
        deviances = np.log(variances).sum(axis=1, keepdims=True) + np.log(fits.total * fits.spread)
        deviances += self.freedom * np.log(fits.squares)
        shares = np.exp((deviances.min() - deviances) / 2)
        return fits, shares / shares.sum()

    def _least(self, excess: Callable[[Array], Array]) -> float:
        """Return the least amount at which a function is above zero."""
        x = np.r_[0, self.known.max() * np.geomspace(1e-9, 100, 200)]
        if not (excess(x) > 0).any():
            return np.inf
        for _ in range(5):
            first = max(int((excess(x) > 0).argmax()), 1)
            x = np.linspace(x[first - 1], x[first], 50)
        return float(x[-1])
