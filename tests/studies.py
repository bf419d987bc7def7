"""Simulated studies whose truth is known, with the nuisances of a real one."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import napari_mspix as nm
from napari_mspix.formats.sample.held import HeldEntries
from napari_mspix.formats.shared.spectra.bins import CentroidBins
from napari_mspix.model.data.source import ImageInfo

SIX = {f"{group}_{n}": group for group in ("wt", "ko") for n in (1, 2, 3)}


@dataclass
class Lab:
    """Makes sections in which `n_ions` are in the tissue, and `n_matrix` more are everywhere."""

    seed: int = 0
    n_ions: int = 120
    n_matrix: int = 0
    shape: tuple = (20, 24)

    def __post_init__(self):
        self.random, count = np.random.default_rng(self.seed), self.n_ions + self.n_matrix
        self.mz = self.random.permutation(np.linspace(300, 900, count) + self.random.random(count))
        self.levels = self.random.lognormal(7, 1, count)
        self.spreads = 0.1 * np.sqrt(6 / self.random.chisquare(6, count))

    @cached_property
    def windows(self):
        return {f"ion {n}": nm.Window.around(mz, ppm=3) for n, mz in enumerate(self.mz)}

    def subject(self, scatter=1.0):
        """Return an animal's own level of each ion."""
        return self.levels * self.random.lognormal(0, scatter * self.spreads)

    def cube(self, levels, tissue=None, gain=0.0):
        """Return pixels with noise. Off the `tissue` there is only matrix, and more of it."""
        shape = self.shape if tissue is None else tissue.shape
        cube = levels * self.random.lognormal(0, 0.3, (*shape, len(levels)))
        cube *= self.random.lognormal(0, 0.15, (*shape, 1)) * self.random.lognormal(0, gain)
        if tissue is not None:
            cube[~tissue] *= np.repeat([0.0, 3.0], [self.n_ions, self.n_matrix])
        return cube.astype(np.float32)

    def image(self, cube):
        return nm.MassImage.from_array(cube, self.mz, pixel_size_um=(50, 50))

    def centroids(self, cube, ppm=0.0, scatter=0.8, n_noise=5):
        """Return an image whose every point has an m/z of its own, off by `ppm`."""
        values = cube.reshape(-1, cube.shape[2])
        mz = self.mz * (1 + 1e-6 * self.random.normal(ppm, scatter, values.shape))
        mz = np.hstack([mz, self.random.uniform(290, 910, (len(values), n_noise))])
        values = np.hstack([values, self.random.uniform(20, 40, (len(values), n_noise))])
        order = np.argsort(mz, axis=1)
        mz, values = (np.take_along_axis(array, order, axis=1) for array in (mz, values))
        kept, bins = values >= 20, CentroidBins(1.0)
        bins.add(mz[kept])
        shared, counts = bins.finish(True), kept.sum(axis=1).reshape(cube.shape[:2]).astype("u2")
        info = ImageInfo(
            Path("section"), "test", counts.shape, shared.axis, np.dtype("f4"), kept.sum()
        )
        info = replace(info, metadata=shared.metadata, max_count=int(counts.max()), own_mz=True)
        entries = shared.channels(mz[kept]), values[kept].astype(np.float32), mz[kept]
        return nm.MassImage(HeldEntries(info, counts, entries))

    def disc(self, share):
        """Return a round piece of tissue that covers about that share of a section."""
        y, x = np.ogrid[-1 : 1 : self.shape[0] * 1j, -1 : 1 : self.shape[1] * 1j]
        return (radii := np.hypot(y, x)) <= np.quantile(radii, share)

    def slide(self, changed=(), fold=3.0):
        """Return a cube with two rows of three pieces, the lower changed, and their mask."""
        cubes, masks = [], []
        for number in range(6):
            levels = self.subject()
            levels[list(changed)] *= fold if number >= 3 else 1
            masks.append(self.disc(self.random.uniform(0.3, 0.55)))
            cubes.append(self.cube(levels, masks[-1], gain=0.05))
        return tuple(np.vstack([np.hstack(own[:3]), np.hstack(own[3:])]) for own in (cubes, masks))


def assert_finds(tests, mz):
    """The ions at `mz` lead the findings. Chance may add a couple, as q < 0.05 allows."""
    found = tests.query("q < 0.05").sort_values("p")["mz"]
    assert_allclose(sorted(found[: len(mz)]), sorted(mz), rtol=1e-6)
    assert len(found) <= len(mz) + 2


def table_of(means, sections, roi="cortex"):
    """Return a table of (ions, sections) that has only their means."""
    n_ions, n_sections = np.shape(means)
    columns = {
        "section": np.repeat(list(sections)[:n_sections], n_ions),
        "roi": roi,
        "name": np.tile([f"ion {n}" for n in range(n_ions)], n_sections),
        "mz": np.tile(100.0 + np.arange(n_ions), n_sections),
        "mean": np.ravel(means, order="F").astype(float),
    }
    return pd.DataFrame(columns)
