"""What annotating found, as values that can be saved."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from napari_mspix.chemistry.isotopes import Analyzer
from napari_mspix.chemistry.targets import Target
from napari_mspix.model.data_frames import DataFrame
from napari_mspix.model.mz.window import Window
from napari_mspix.peaks.detection import Peak
from napari_mspix.peaks.matching import lies_at, nearest_first

#: Hits above this FDR are no one's rivals, and are not saved.
WORST_FDR = 0.5
USUAL_FDR = 0.1
ANALYZERS = {"orbitrap": "Orbitrap", "fticr": "FT-ICR", "tof": "TOF"}
CAVEAT = "A hit is a formula, not a molecule: its isomers cannot be told apart."
_SCORES = ("spectral", "spatial", "chaos", "msm", "fdr")
_MOST_NAMES = 50
_EXCESS = 2
#: A score counts as no worse than the best if it reaches this share of it.
_CLOSE = 0.8


@dataclass(frozen=True)
class Hit:
    """One ion.

    Attributes
    ----------
    peaks
        Each isotope peak's m/z and predicted height, and its sum where the first has signal.
    measured
        The m/z of the image's peak that it lies on, if it has been looked for and there is one.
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
    measured: float | None = None

    @property
    def mz(self) -> float:
        return self.peaks[0][0]

    @property
    def label(self) -> str:
        return f"{self.names[0] if self.names else self.formula} {self.adduct}"

    @property
    def labels(self) -> list[str]:
        """The ion under the name of each of its isomers."""
        return [f"{name} {self.adduct}" for name in self.names[:_MOST_NAMES] or [self.formula]]

    @property
    def error_ppm(self) -> float | None:
        return None if self.measured is None else 1e6 * (self.measured / self.mz - 1)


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

    def on_peaks(self, peaks: Sequence[Peak]) -> Self:
        """Return it with the `measured` m/z of each hit, among ascending peaks."""
        centers = np.array([peak.mz for peak in peaks])

        def measured(hit: Hit) -> float | None:
            near = nearest_first(peaks, centers, hit.mz)
            return next((float(p.mz) for p in near if lies_at(p, hit.mz, self.ppm)), None)

        return replace(self, hits=tuple(replace(h, measured=measured(h)) for h in self.hits))

    def by_peak(self, fdr: float) -> list[list[Hit]]:
        """Return the candidates for each peak that has a `leading` hit, the likeliest first.

        Hits on one peak have much the same first image, so scores that are close tell less than
        the errors in m/z do.
        """

        def peak_of(hit: Hit) -> object:
            return hit.measured or (round(hit.mz), hit.peaks[0][2])  # those saw the same points

        groups: dict[object, list[Hit]] = {peak_of(hit): [] for hit in self.leading(fdr)}
        for hit in sorted(self.passing(max(fdr, WORST_FDR)), key=lambda hit: -hit.msm):
            groups.get(peak_of(hit), []).append(hit)
        for group in groups.values():
            passing = [hit for hit in group if hit.fdr <= fdr]
            close = (hit for hit in passing if hit.msm >= _CLOSE * passing[0].msm)
            first = min(close, key=lambda hit: abs(hit.error_ppm or 0))
            group.insert(0, group.pop(group.index(first)))
        return list(groups.values())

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
