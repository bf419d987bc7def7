"""What annotating found, as values that can be saved."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from napari_mspix.chemistry.isotopes import Analyzer
from napari_mspix.chemistry.targets import Target
from napari_mspix.model.data_frames import DataFrame
from napari_mspix.model.mz.window import Window

#: Hits above this FDR are no one's rivals, and are not saved.
WORST_FDR = 0.5
USUAL_FDR = 0.1
ANALYZERS = {"orbitrap": "Orbitrap", "fticr": "FT-ICR", "tof": "TOF"}
CAVEAT = "A hit is a formula, not a molecule: its isomers cannot be told apart."
_SCORES = ("spectral", "spatial", "chaos", "msm", "fdr")
_MOST_NAMES = 50
_EXCESS = 2


@dataclass(frozen=True)
class Hit:
    """One ion.

    Attributes
    ----------
    peaks
        Each isotope peak's m/z and predicted height, and its sum where the first has signal.
    """

    formula: str
    adduct: str
    names: tuple[str, ...]
    peaks: tuple[tuple[float, float, float], ...]
    spectral: float
    spatial: float
    chaos: float
    msm: float
    fdr: float

    @property
    def mz(self) -> float:
        return self.peaks[0][0]

    @property
    def label(self) -> str:
        return f"{self.names[0] if self.names else self.formula} {self.adduct}"


@dataclass(frozen=True)
class Annotation:
    """Hits, best first, and how they were found.

    Attributes
    ----------
    notes
        Why the result may mean little, or has no hits.
    references, reach_ppm
        What to give `correct_drift`, where that would help.
    """

    hits: tuple[Hit, ...]
    ppm: float
    analyzer: Analyzer
    resolving_power: float
    adducts: tuple[str, ...]
    n_formulas: int
    notes: tuple[str, ...] = ()
    references: tuple[float, ...] = ()
    reach_ppm: float = 10.0

    def passing(self, fdr: float) -> list[Hit]:
        return [hit for hit in self.hits if hit.fdr <= fdr]

    def summary(self, fdr: float) -> str:
        count, power = len(self.passing(fdr)), f"{self.resolving_power:,.0f}"
        adducts = " ".join(self.adducts)
        return (
            f"{count:,} hit{'s' * (count != 1)} at {fdr:.0%} FDR, of {self.n_formulas:,} formulas "
            f"as {adducts}, ± {self.ppm:g} ppm, {ANALYZERS[self.analyzer]} at {power}."
        )

    def leading(self, fdr: float) -> list[Hit]:
        """Return the hits that pass, ascending, less those on a peak of a better one.

        That need not pass itself, since each adduct is ranked apart.
        """
        claims: list[tuple[float, float]] = []
        found = []
        for hit in sorted(self.passing(max(fdr, WORST_FDR)), key=lambda hit: -hit.msm):
            reach = 1e-6 * self.ppm * hit.mz
            start, stop = (bisect.bisect(claims, (hit.mz + k * reach,)) for k in (-2, 2))
            # Where windows only overlap, a far lower score shows that it is the other's flank.
            near = claims[start:stop]
            if not any(abs(mz - hit.mz) <= reach or msm > _EXCESS * hit.msm for mz, msm in near):
                found += [hit] * (hit.fdr <= fdr)
                for mz, height, measured in hit.peaks:
                    # A heavier peak is its own only as far as its pattern accounts for it.
                    if measured * hit.peaks[0][1] <= _EXCESS * height * hit.peaks[0][2]:
                        bisect.insort(claims, (mz, hit.msm))
        return sorted(found, key=lambda hit: hit.mz)

    def target(self, hit: Hit) -> Target:
        return Target(hit.mz, hit.label, hit.formula, hit.adduct, self.ppm)

    def windows(self, hit: Hit) -> list[Window]:
        return [Window.around(mz, ppm=self.ppm) for mz, _, _ in hit.peaks]

    def rivals(self, hits: Sequence[Hit]) -> list[list[str]]:
        """Return, for each hit, the others that predict a peak in its first window."""
        others = sorted(self.passing(WORST_FDR), key=lambda hit: -hit.msm)
        claims = sorted((p[0], n, k) for n, o in enumerate(others) for k, p in enumerate(o.peaks))
        mz, found = np.array([claim[0] for claim in claims]), []
        for hit in hits:
            # Two windows that overlap can hold the same points.
            ends = mz.searchsorted(hit.mz * (1 + np.array([-2e-6, 2e-6]) * self.ppm))
            near = sorted(claim[1:] for claim in claims[ends[0] : ends[1]])
            found.append([_claim(others[n], k) for n, k in near if others[n] is not hit])
        return found

    def table(self, hits: Sequence[Hit], with_rivals: bool = False) -> DataFrame:
        import pandas as pd  # it is slow to import

        def column(name: str, dtype: type) -> object:
            return pd.Series([getattr(hit, name) for hit in hits], dtype=dtype)

        table = pd.DataFrame(
            {
                **{name: column(name, str) for name in ("formula", "adduct")},
                "mz": column("mz", float),
                "names": pd.Series([listed(hit.names, _MOST_NAMES) for hit in hits], dtype=str),
                **{name: column(name, float) for name in _SCORES},
            }
        )
        if with_rivals:
            table["rivals"] = ["; ".join(names) for names in self.rivals(hits)]
            table["ppm"] = self.ppm
        return table


def listed(names: Sequence[str], most: int) -> str:
    more = [f"and {len(names) - most:,} more"] * (len(names) > most)
    return "; ".join([*names[:most], *more])


def _claim(hit: Hit, peak: int) -> str:
    isotope = f"M+{round(hit.peaks[peak][0] - hit.mz, 1):g} of " * bool(peak)
    return f"{isotope}{hit.label} (MSM {hit.msm:.2f})"
