"""A synthetic MALDI study: three control and three treated sections of a mouse brain."""

from pathlib import Path

import numpy as np

from napari_mspix.chemistry.formulas import ion_mz
from napari_mspix.chemistry.targets import Target
from napari_mspix.engine.image import MassImage
from napari_mspix.formats.sample import isotopes
from napari_mspix.formats.sample.held import HeldEntries
from napari_mspix.formats.shared.spectra.bins import CentroidBins
from napari_mspix.formats.study import combine
from napari_mspix.model.arrays import Array
from napari_mspix.model.data.source import ImageInfo
from napari_mspix.model.geometry.region import Region

SECTIONS = tuple(f"{group} {number}" for group in ("control", "treated") for number in (1, 2, 3))
#: Each ion's formula; its mean intensity in cortex, white matter, deep grey matter and ventricles;
#: and by what factor treatment changes that in the cortex, and elsewhere.
IONS = {
    "LPC 16:0 [M+H]+": ("C24H51NO7P", (900, 300, 700, 100), (3.0, 1.3)),
    "LPC 18:0 [M+H]+": ("C26H55NO7P", (400, 250, 350, 50), (2.4, 1.2)),
    "LPC 18:1 [M+H]+": ("C26H53NO7P", (300, 450, 300, 50), (1, 1)),
    "Cer 36:1;O2 [M+H-H2O]+": ("C36H70NO2", (350, 120, 300, 40), (2.0, 1.6)),
    "Cholesterol [M+H-H2O]+": ("C27H45", (800, 3600, 1300, 200), (1, 1)),
    "SM 34:1;O2 [M+H]+": ("C39H80N2O6P", (350, 200, 300, 4200), (1, 1)),
    "SM 36:1;O2 [M+H]+": ("C41H84N2O6P", (4200, 1200, 3000, 400), (1, 1)),
    "SM 42:2;O2 [M+H]+": ("C47H94N2O6P", (250, 2600, 700, 500), (1, 1)),
    "PC 32:0 [M+H]+": ("C40H81NO8P", (15000, 3500, 9000, 2500), (1, 1)),
    "PC 32:0 [M+Na]+": ("C40H80NO8PNa", (4200, 1000, 2500, 1200), (1, 1)),
    "PC 32:0 [M+K]+": ("C40H80NO8PK", (8200, 1900, 5000, 900), (1, 1)),
    "PC 34:0 [M+H]+": ("C42H85NO8P", (3000, 1100, 2200, 500), (1, 1)),
    "PC 34:1 [M+H]+": ("C42H83NO8P", (19000, 14000, 18000, 4000), (1, 1)),
    "PC 34:1 [M+Na]+": ("C42H82NO8PNa", (5200, 3900, 5000, 2000), (1, 1)),
    "PC 34:1 [M+K]+": ("C42H82NO8PK", (10500, 7600, 9900, 1500), (1, 1)),
    "PC 36:1 [M+H]+": ("C44H87NO8P", (3200, 12000, 5200, 900), (1, 1)),
    "PC 36:1 [M+K]+": ("C44H86NO8PK", (1800, 6600, 2900, 350), (1, 1)),
    "PC 36:2 [M+H]+": ("C44H85NO8P", (1300, 2900, 1700, 600), (1, 1)),
    "PC 36:4 [M+H]+": ("C44H81NO8P", (2900, 800, 2000, 3000), (1, 1)),
    "PC 38:4 [M+H]+": ("C46H85NO8P", (2800, 1300, 2600, 3400), (1, 1)),
    "PC 38:6 [M+H]+": ("C46H81NO8P", (2400, 500, 1700, 700), (0.5, 0.8)),
    "PC 40:6 [M+H]+": ("C48H85NO8P", (1900, 450, 2400, 500), (0.36, 0.7)),
    "PE 38:4 [M+H]+": ("C43H79NO8P", (900, 450, 850, 500), (1, 1)),
    "PE 40:6 [M+H]+": ("C45H79NO8P", (1300, 300, 1000, 300), (1, 1)),
    "HexCer 42:2;O2 [M+Na]+": ("C48H91NO8Na", (60, 2200, 350, 40), (1, 1)),
    "HexCer 42:1;O3 [M+Na]+": ("C48H93NO9Na", (50, 2900, 400, 40), (1, 1)),
    "DHB [2M+H-2H2O]+": ("C14H9O6", (1500, 1200, 1400, 5000), (1, 1)),
    "DHB [3M+H-3H2O]+": ("C21H13O9", (500, 400, 450, 1800), (1, 1)),
}
_SHAPE = (72, 100)
_SCATTER_PPM, _NOISE_POINTS, _FAINTEST = 0.8, 4, 40


def sample_ions() -> list[Target]:
    """Return the study's ions, as its mass list."""
    return [Target(ion_mz(f"{formula}+"), name, ppm=3.0) for name, (formula, *_) in IONS.items()]


def sample_study() -> MassImage:
    """Return the sample study, which is generated in memory and is the same every time.

    Examples
    --------
    >>> list(sample_study().sections)[::3]
    ['control 1', 'treated 1']
    """
    return combine({name: sample_section(n) for n, name in enumerate(SECTIONS, start=1)})


def sample_section(number: int) -> MassImage:
    """Return a section, counted from 1. Each differs by chance in every ion, and in gain."""
    random, name = np.random.default_rng(number), SECTIONS[number - 1]
    shares, sampled = _anatomy(random)
    formulas, levels, changes = zip(*IONS.values(), strict=True)
    spreads = np.resize([0.12, 0.05, 0.2, 0.08, 0.04], (len(IONS), 1))
    means = np.array(levels, float) * random.lognormal(0, spreads)
    if name.startswith("treated"):
        means *= np.array(changes)[:, [0, 1, 1, 1]]
    gain = random.lognormal(0, 0.12) * random.lognormal(0, 0.12, (len(shares), 1))
    ions = gain * (shares @ means.T) * random.lognormal(0, 0.12, (len(shares), len(IONS)))

    peaks = [
        (n, mz, share / found[0][1])
        for n, found in enumerate(map(isotopes, formulas))
        for mz, share in found[:3]
    ]
    owners, centers, ratios = map(np.array, zip(*peaks, strict=True))
    values = ions[:, owners] * ratios + random.normal(0, 12, (len(shares), len(peaks)))
    mz = centers * random.normal(1, _SCATTER_PPM / 1e6, values.shape)
    noise = len(shares), _NOISE_POINTS
    mz = np.hstack([mz, random.uniform(250, 900, noise)])
    values = np.hstack([values, _FAINTEST + random.exponential(15, noise)])
    order = np.argsort(mz, axis=1)
    mz, values = (np.take_along_axis(array, order, axis=1) for array in (mz, values))
    kept, counts = values >= _FAINTEST, np.zeros(_SHAPE, np.uint16)
    counts[sampled] = kept.sum(axis=1)

    bins = CentroidBins(1.0)
    bins.add(mz[kept])
    shared = bins.finish(True)
    facts = {"synthetic": True, "polarity": "positive", "sample_section": number}
    info = ImageInfo(
        path=Path(name),
        format="sample",
        shape=_SHAPE,
        axis=shared.axis,
        dtype=np.dtype(np.float32),
        n_entries=int(kept.sum()),
        pixel_size_um=(100.0, 100.0),
        metadata=facts | shared.metadata,
        max_count=int(counts.max()),
        own_mz=True,
    )
    entries = shared.channels(mz[kept]), values[kept].astype(np.float32), mz[kept]
    return MassImage(_Centroids(info, counts, entries))


def _anatomy(random: np.random.Generator) -> tuple[Array, Array]:
    """Return each sampled pixel's shares of the four tissues, and which pixels are sampled."""
    y, x = np.ogrid[-1 : 1 : _SHAPE[0] * 1j, -1 : 1 : _SHAPE[1] * 1j]
    turn, scale = random.normal(0, 0.04), random.uniform(0.9, 0.97, 2)
    y, x = (y + turn * x) / scale[0], (x - turn * y) / scale[1]
    for _ in range(3):
        phases = random.uniform(0, 2 * np.pi, 2)
        y, x = y + 0.012 * np.sin(5 * x + phases[0]), x + 0.012 * np.sin(5 * y + phases[1])
    side = np.abs(x)
    fissure = 0.16 * np.exp(-((side / 0.09) ** 2)) * (y < 0)
    depth = 1 - (np.abs(y / 0.97) ** 2.3 + (side / (0.97 + 0.07 * y)) ** 2.3) ** (1 / 2.3) - fissure

    def within(distance: Array) -> Array:
        return np.asarray(0.5 + 0.5 * np.tanh(distance / 0.02))

    def oval(row: float, column: float, height: float, width: float, slant: float = 0) -> Array:
        radius = np.hypot((y - row) / height, (side - column - slant * (y - row)) / width)
        return within((1 - radius) * min(height, width))

    inner = within(depth - 0.36 + 0.3 * np.clip(y - 0.3, 0, 1) * np.exp(-((side / 0.4) ** 2)) / 0.7)
    callosum = within(0.05 * np.clip(1.1 - 1.8 * y, 0, 1.2) - np.abs(depth - 0.36)) * within(
        0.45 - y
    )
    white = np.clip(callosum + oval(0.35, 0.42, 0.2, 0.07, -0.5) + oval(0.1, 0.1, 0.06, 0.04), 0, 1)
    ventricles = np.clip(oval(-0.2, 0.3, 0.17, 0.05, 0.7) + oval(0.6, 0, 0.17, 0.025), 0, 1)
    shares = [(1 - white) * (1 - inner), white, (1 - white) * inner]
    stacked = np.dstack([*(share * (1 - ventricles) for share in shares), ventricles])
    return stacked[depth > 0], depth > 0


class _Centroids(HeldEntries):
    """Every sampled pixel has some."""

    def _sampled(self, region: Region) -> Array:
        return np.asarray(self._counts[region.slices] > 0)
