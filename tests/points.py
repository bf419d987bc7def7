"""Small images whose pixels have m/z values of their own, and the plain numpy truth about them."""

from dataclasses import dataclass

import numpy as np
from pyimzml.ImzMLWriter import ImzMLWriter


@dataclass(frozen=True)
class Points:
    """Every point of an image: its pixel in reading order, its m/z and its value."""

    shape: tuple
    pixels: np.ndarray
    mz: np.ndarray
    values: np.ndarray
    sampled: np.ndarray

    @classmethod
    def random(cls, seed=0, shape=(7, 9), mz_type="f8", value_type="f4", profile=False):
        """Ions in close pairs, noise, a repeated point, and an empty and an unsampled pixel."""
        random = np.random.default_rng(seed)
        ions = np.sort(random.uniform(200, 900, 12))
        ions[1::3] = ions[::3] * (1 + 6e-6)
        parts = []
        for pixel in range(2, shape[0] * shape[1]):
            if profile:
                mz = np.linspace(500, 500.03, 60) * (1 + random.normal(0, 1e-6))
            else:
                mz = ions[random.random(12) < 0.7]
                mz = np.append(
                    mz * (1 + random.normal(0, 0.7e-6, len(mz))), random.uniform(200, 900, 3)
                )
                mz = np.sort(np.append(mz, mz[:1] if pixel == 5 else []))
            parts.append(
                (np.full(len(mz), pixel), mz.astype(mz_type), random.integers(1, 999, len(mz)))
            )
        pixels, mz, values = map(np.concatenate, zip(*parts, strict=True))
        sampled = np.arange(shape[0] * shape[1]).reshape(shape) > 0
        return cls(shape, pixels, mz.astype("f8"), values.astype(value_type), sampled)

    def image(self, low=-np.inf, high=np.inf, mz=None, values=None):
        mz, values = self.mz if mz is None else mz, self.values if values is None else values
        inside = (mz >= low) & (mz <= high)
        return np.bincount(self.pixels[inside], values[inside], self.sampled.size).reshape(
            self.shape
        )

    def write(self, path, profile=False, shuffled=False):
        """Write processed imzML with pyimzML, which cannot write a pixel without points."""
        narrow = (self.mz.astype("f4") == self.mz).all()
        types = {
            "mz_dtype": np.float32 if narrow else np.float64,
            "intensity_dtype": self.values.dtype.type,
        }
        kind = "profile" if profile else "centroid"
        with ImzMLWriter(str(path), mode="processed", spec_type=kind, **types) as writer:
            for pixel in np.flatnonzero(self.sampled):
                own = np.flatnonzero(self.pixels == pixel)[:: -1 if shuffled else 1]
                spectrum = (self.mz[own], self.values[own]) if len(own) else (self.mz[:1], [0])
                writer.addSpectrum(
                    *spectrum, (pixel % self.shape[1] + 1, pixel // self.shape[1] + 1)
                )
        return path
