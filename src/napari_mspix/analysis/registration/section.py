"""The mass image's side: its tissue, and planes that describe it, on grids of any coarseness."""

from dataclasses import dataclass

import numpy as np

from napari_mspix.analysis.features import covering, small_tiles
from napari_mspix.analysis.tissue.background import score_planes
from napari_mspix.analysis.tissue.pieces import tissue_mask
from napari_mspix.analysis.tissue.planes import clusters, read_planes
from napari_mspix.analysis.tissue.scores import TissueScores
from napari_mspix.engine.image import MassImage
from napari_mspix.engine.threads import parallel
from napari_mspix.ions import Ions, windows_of
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.grids import to_pixels
from napari_mspix.model.geometry.region import Region, level_shape
from napari_mspix.model.progress import Progress, stage

MAX_CELLS, MAX_IONS = 2**19, 64
FEWEST_CELLS = 400
_COMPONENTS, _KINDS = 6, 8


@dataclass(frozen=True, eq=False)
class Section:
    """A mass image on a grid of cells.

    Attributes
    ----------
    planes
        The main components of its ions, and each cell's share in each kind of spectrum. A stain
        need not rise or fall with any ion, but it can be told from these.
    tissue, sampled
        The share of each cell that is so.
    framed
        The share that is within the image, sampled or not.
    to_image
        The matrix from cells to the image's pixels.
    """

    planes: Array
    tissue: Array
    sampled: Array
    framed: Array
    to_image: Array

    def regridded(self, linear: Array) -> "Section":
        """Return the tissue and a margin on a grid whose steps are the columns of `linear`."""
        from scipy import ndimage

        spots = np.argwhere(self.tissue > 0.5) @ np.linalg.inv(linear).T
        low, high = np.floor(spots.min(axis=0)) - 5, np.ceil(spots.max(axis=0)) + 6
        matrix = np.eye(3)
        matrix[:2] = np.column_stack([linear, linear @ low])
        sigmas = 0.4 * np.sqrt(np.maximum(np.square(linear).sum(axis=1) - 1, 0))
        *planes, tissue, sampled, framed = (
            ndimage.affine_transform(
                ndimage.gaussian_filter(plane, sigmas, mode="constant"),
                matrix,
                output_shape=tuple((high - low).astype(int)),
                order=1,
                mode="grid-constant",
            )
            for plane in (*self.planes * self.sampled, self.tissue, self.sampled, self.framed)
        )
        means, to_image = np.array(planes) / np.maximum(sampled, 1e-3), self.to_image @ matrix
        return Section(means, tissue / np.maximum(framed, 1e-3), sampled, framed, to_image)

    @property
    def side(self) -> float:
        """How many cells across the tissue would be, were it square."""
        return float(np.sqrt(self.tissue.sum()))


def read_section(image: MassImage, windows: Ions | None, progress: Progress | None) -> Section:
    """Read the finest level that is small enough. The outline comes from the whole spectra."""
    chosen = None if windows is None else windows_of(image, windows, keep_none=True)
    if chosen is not None and not 1 <= len(chosen) <= MAX_IONS:
        raise MassImageError(f"Give 1 to {MAX_IONS} ions to align by, not {len(chosen):,}.")
    whole = Region.whole(image.shape)
    level = next(k for k in range(32) if covering(whole, k).size <= MAX_CELLS)
    read = read_planes(image, level, stage(progress, 0, 0.8))
    values, sampled, tissue = read.values, read.sampled, np.zeros(read.sampled.shape, bool)
    if values.any():
        scores = (1 + 254 * score_planes(read)[0]).astype(np.uint8) * sampled
        tissue = tissue_mask(TissueScores(level, scores, {"": whole}))
    if tissue.sum() < FEWEST_CELLS:
        raise MassImageError(
            f"{image.path}: it has too little tissue to align a picture by; place landmarks "
            "instead (fit_alignment)."
        )
    if chosen is not None:
        values = np.zeros((len(chosen), *level_shape(image.shape, level)), np.float32)

        def fill(tile: Region) -> None:
            sums, counts = image.peak_table(chosen, level, tile)
            means = np.moveaxis(sums, -1, 0) / np.maximum(counts, 1)
            values[:, *tile.slices] = np.nan_to_num(means, posinf=0).clip(0)

        parallel.run(fill, small_tiles(image, level, len(chosen)), stage(progress, 0.8, 1))
    planes, inside = _described(values, tissue, sampled), tissue.astype(np.float32)
    framed = np.ones_like(inside)
    return Section(planes, inside, sampled.astype(np.float32), framed, to_pixels(1 << level))


def _described(values: Array, tissue: Array, sampled: Array) -> Array:
    from scipy import ndimage

    weights = np.maximum(ndimage.gaussian_filter(sampled.astype(np.float32), 0.6), 1e-3)
    for plane in values:
        np.sqrt(plane, out=plane)
        if (lit := plane[tissue & (plane > 0)]).size:
            np.minimum(plane, np.quantile(lit, 0.995), out=plane)  # hot pixels
        plane[:] = ndimage.gaussian_filter(plane, 0.6) / weights
        plane -= plane[tissue].mean()
        plane /= max(plane[tissue].std(), 1e-3 * np.abs(plane).max(), 1e-30)
    sample = values[:, tissue][:, :: int(tissue.sum()) // 5000 + 1].T
    axes = np.linalg.svd(sample, full_matrices=False)[2][:_COMPONENTS]
    components, sample = np.tensordot(axes, values, 1), sample @ axes.T
    groups = [sample[members] for members in clusters(sample.astype(float), _KINDS)]
    spread = max(np.mean([group.var(axis=0).sum() for group in groups]), 1e-3)
    distances = np.array(
        [np.square(components - group.mean(axis=0)[:, None, None]).sum(axis=0) for group in groups]
    )
    shares = np.exp((distances.min(axis=0) - distances) / spread)
    return np.concatenate([components, 2 * shares / shares.sum(axis=0)]).astype(np.float32)
