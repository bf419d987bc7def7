"""The seeded image *orbitrap*: centroids with an m/z of their own in every pixel."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from pyimzml.ImzMLWriter import ImzMLWriter

from benchmarks.harness import Run

PAIR_PPM = 6.0


@dataclass(frozen=True)
class Orbitrap:
    """A disc of pixels. Every tenth ion has a neighbour `PAIR_PPM` above it.

    Attributes
    ----------
    n_noise
        The centroids of each pixel that lie anywhere.
    drift_ppm
        The error in m/z runs from minus this in the top row to plus this in the bottom row.
    specimen
        Images that differ only in this have the same ions.
    """

    side: int = 300
    n_ions: int = 3000
    n_noise: int = 200
    scatter_ppm: float = 0.7
    drift_ppm: float = 0.0
    seed: int = 0
    specimen: int = 0

    @cached_property
    def ions(self) -> np.ndarray:
        """Their true m/z, from 150 to 1,000, and apart from the pairs 30 ppm or more apart."""
        random = np.random.default_rng([self.seed, 0])
        steps = np.sort(random.choice(int(np.log(1000 / 150) / 40e-6), self.n_ions, replace=False))
        mz = 150 * np.exp(40e-6 * steps + random.uniform(0, 4e-6, self.n_ions))
        mz[1::10] = mz[::10][: len(mz[1::10])] * (1 + PAIR_PPM * 1e-6)
        return mz

    @cached_property
    def heights(self) -> np.ndarray:
        return np.random.default_rng([self.seed, 1]).lognormal(8, 1.5, self.n_ions)

    @cached_property
    def shares(self) -> np.ndarray:
        """The chance that a pixel has each ion. Taller ions are more often above the limit."""
        return 1 / (1 + (4400 / self.heights) ** 1.2)

    def spectra(self) -> Iterator[tuple[int, int, np.ndarray, np.ndarray]]:
        """Yield each sampled pixel's row, column, m/z and intensities."""
        random, middle = np.random.default_rng([self.seed, 2 + self.specimen]), (self.side - 1) / 2
        for row, column in np.ndindex(self.side, self.side):
            if np.hypot(row - middle, column - middle) > 0.4976 * self.side:
                continue
            chosen = np.flatnonzero(random.random(self.n_ions) < self.shares)
            errors = random.normal(0, self.scatter_ppm, len(chosen))
            mz = np.append(
                self.ions[chosen] * (1 + errors * 1e-6), random.uniform(150, 1000, self.n_noise)
            )
            mz *= 1 + self.drift_ppm * 1e-6 * (row / middle - 1)
            # Each ion has waves of its own direction across the image.
            waves = np.sin(
                (row * np.cos(chosen) + column * np.sin(chosen)) * 12 / self.side + chosen
            )
            heights = np.append(self.heights[chosen] * (1.2 + waves), np.full(self.n_noise, 300.0))
            values = (heights * random.uniform(0.7, 1.3, len(mz))).astype(np.float32)
            order = np.argsort(mz)
            yield row, column, mz[order], values[order]

    def write(self, path: Path) -> Path:
        """Write it as processed imzML, with pyimzML, unless that has been done."""
        if not (path.exists() and path.stat().st_size):  # pyimzML writes the XML last
            with ImzMLWriter(str(path), mode="processed") as writer:
                for row, column, mz, values in self.spectra():
                    writer.addSpectrum(mz, values, (column + 1, row + 1))
        return path

    def score(self, found: np.ndarray) -> tuple[float, float, float]:
        """Judge ascending peak positions.

        Of the ions that a tenth of the pixels have, return the share found within 0.5 ppm and
        the share of pairs resolved; and then the share of peaks that are no ion.
        """
        hit, common = nearest_ppm(found, self.ions) <= 0.5, self.shares >= 0.1
        lower = np.arange(0, self.n_ions - 1, 10)
        lower = lower[common[lower] & common[lower + 1]]
        # A second peak on one ion is as false as a peak on none.
        true = np.count_nonzero(nearest_ppm(found, self.ions) <= 2 * self.scatter_ppm)
        return hit[common].mean(), (hit[lower] & hit[lower + 1]).mean(), 1 - true / len(found)


def orbitrap(bench: Run) -> tuple[Orbitrap, Path]:
    data = Orbitrap(side=8, n_ions=200) if bench.toy else Orbitrap()
    return data, data.write(bench.folder / f"orbitrap-{data.side}.imzML")


def nearest_ppm(known: np.ndarray, mz: np.ndarray) -> np.ndarray:
    """Return how far each m/z is from the nearest of some ascending ones."""
    above = np.clip(np.searchsorted(known, mz), 1, len(known) - 1)
    return 1e6 * np.minimum(np.abs(known[above] / mz - 1), np.abs(known[above - 1] / mz - 1))
