"""Principal components and non-negative factors of the peak table."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from napari_mspix.analysis import kernels
from napari_mspix.analysis.decomposition.fitting import (
    Fit,
    Stopwatch,
    check_count,
    one_thread,
    project,
)
from napari_mspix.analysis.features import Features, Scaling, covering, enlarge, is_sampled
from napari_mspix.engine.image import MassImage
from napari_mspix.engine.threads import parallel, tiling
from napari_mspix.engine.threads.lazy import lazy_array
from napari_mspix.ions import IonLike, Ions
from napari_mspix.model.arguments import Count, Seed, checked
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.mz.spectrum import Spectrum
from napari_mspix.model.progress import Progress, report, stage

_NMF_ROUNDS, _NMF_STEPS = 40, 10
#: Up to so many ions or cells, a full SVD takes no time worth saving.
_FEW_FOR_SVD = 128
#: A Gram matrix's rounding errors would show in a component with less of the first's variance.
_FAINTEST_FOR_GRAM = 1e-7


@checked
@dataclass(frozen=True, eq=False)
class Components(Fit):
    """The result of `pca` or `nmf`, strongest component first.

    A cell's scores are those of its mean sampled pixel, and 0 if it has none. Below
    `bin_level`, pixels take the scores of the cell that they lie in.

    Attributes
    ----------
    weights
        The loadings as (components, windows), each of unit length.
    center
        The mean row, which PCA subtracts; zeros for NMF.
    explained
        For PCA, each component's share of the variance. For NMF, its share of the fitted signal.
    """

    weights: Array
    center: Array
    explained: Array

    @property
    def n_components(self) -> int:
        """How many components there are."""
        return len(self.weights)

    @property
    def loadings(self) -> list[Spectrum]:
        """Each component's weight in each window. Poisson scaling is undone, to give spectra."""
        if self.features.scaling != "poisson":
            return self._spectra(self.weights)
        unscaled = self.weights * self.features.spread
        return self._spectra(
            unscaled / np.linalg.norm(unscaled, axis=1, keepdims=True).clip(1e-300)
        )

    def images(self, level: int = 0) -> da.Array:
        """Return the scores, lazily, as float32 (components, rows, columns)."""
        shape, tile = self._grid(level)
        read, depth = partial(self._stack, level), self.n_components
        name = self._name(level, tile)
        return lazy_array(read, (depth, *shape), (depth, *tile), np.dtype(np.float32), name)

    def image(self, component: int, level: int = 0) -> da.Array:
        """Return one component's scores, lazily; the first is number 0."""
        if not 0 <= component < self.n_components:
            raise MassImageError(f"The components are numbered 0 to {self.n_components - 1}.")
        (shape, tile), read = self._grid(level), partial(self._plane, level, component)
        name = self._name(level, tile, component)
        return lazy_array(read, shape, tile, np.dtype(np.float32), name)

    def read(self, level: int = 0, *, progress: Progress | None = None) -> Array:
        """Compute `images` now, with progress."""
        shape, tile = self._grid(level)
        out = np.empty((self.n_components, *shape), dtype=np.float32)

        def fill(region: Region) -> None:
            out[:, *region.slices] = self._stack(level, range(0), region)

        parallel.run(fill, list(Region.whole(shape).tiles(*tile)), progress)
        return out

    def _grid(self, level: int) -> tuple[tuple[int, int], tuple[int, int]]:
        image, shift = self.features.image, max(self.bin_level - level, 0)
        # A tile holds the scores of its own cells, and the peak table of the binned ones.
        depth = max(len(self.windows) >> 2 * shift, self.n_components)
        return self._shape(level), tiling.tile_shape(image.source.info, level, depth)

    def _plane(self, level: int, component: int, region: Region) -> Array:
        return np.array(self._stack(level, range(0), region)[component])

    def _stack(self, level: int, _planes: range, region: Region) -> Array:
        shift = max(self.bin_level - level, 0)
        binned = covering(region, shift)
        rows, valid = self.features.rows(level + shift, binned)
        scores = np.zeros((self.n_components, *binned.shape), dtype=np.float32)
        scores[:, valid] = self._scores(self.features.scale(rows)).T
        if shift:
            scores = enlarge(scores, binned, shift, region)
            scores[:, ~is_sampled(self.features.image, level, region)] = 0
        return scores

    def _scores(self, rows: Array) -> Array:
        if self.method == "pca":
            return project(rows - self.center, self.weights)
        gram, targets = project(self.weights, self.weights), project(rows, self.weights)
        scores: Array = np.maximum(project(targets, np.linalg.pinv(gram, rcond=1e-6)), 0)
        kernels.solve_nonnegative(gram, targets, scores)
        return scores


@checked
def pca(
    image: MassImage,
    windows: Ions | None = None,
    n_components: int = 3,
    *,
    normalize: IonLike | None = None,
    scaling: Scaling = None,
    bin_level: int | None = None,
    seed: Count = 0,
    progress: Progress | None = None,
) -> Components:
    """Fit principal components to a seeded sample of the peak table.

    Parameters
    ----------
    windows
        The ions to use, as for `roi_table`; by default the 100 strongest peaks.
    normalize
        What to divide each cell by, as for `MassImage.ion_image`.
    scaling
        ``"sqrt"`` evens out counting noise; ``"standard"`` gives each peak the same variance.
        ``"poisson"`` divides each ion by the root of its mean, which suits few counts, and leaves
        out secondary electrons. ``"arcsinh"`` tames the brightest cells, as in mass cytometry.
    bin_level
        The level whose cells are analysed. By default it is 0, or for sparse counts the finest
        at which a cell holds 30 ions.

    Examples
    --------
    >>> pca(image, n_components=3).images(level=2).compute()  # doctest: +SKIP
    """
    clock, step = Stopwatch(), stage(progress, 0, 0.8)
    features, rows = Features.sample(image, windows, normalize, scaling, bin_level, seed, step)
    check_count(features, rows, "components", n_components, min(rows.shape))
    fitted = principal_axes(features.scale(rows), n_components)
    report(progress, 1)
    return Components("pca", features, seed, clock.run_info(len(rows)), *fitted)


@checked
def nmf(
    image: MassImage,
    windows: Ions | None = None,
    n_components: int = 3,
    *,
    normalize: IonLike | None = None,
    scaling: Scaling = None,
    bin_level: int | None = None,
    seed: Seed = 0,
    progress: Progress | None = None,
) -> Components:
    """Factorise the peak table into non-negative images and spectra. See `pca` for the options.

    Examples
    --------
    >>> first, second = nmf(image, n_components=2).loadings  # doctest: +SKIP
    """
    clock, step = Stopwatch(), stage(progress, 0, 0.5)
    features, rows = Features.sample(image, windows, normalize, scaling, bin_level, seed, step)
    rows = np.maximum(features.scale(rows), 0)
    check_count(features, rows, "components", n_components, min(rows.shape))
    scores, weights = _factorize(rows / rows.max(), n_components, seed, stage(progress, 0.5, 1))
    signal = scores.sum(axis=0) * weights.sum(axis=1)
    order = np.argsort(-signal, kind="stable")
    lengths = np.linalg.norm(weights, axis=1, keepdims=True)
    weights = (weights / np.where(lengths > 0, lengths, 1))[order]
    report(progress, 1)
    result = (weights, np.zeros(rows.shape[1]), signal[order] / signal.sum())
    return Components("nmf", features, seed, clock.run_info(len(rows)), *result)


def principal_axes(rows: Array, count: int) -> tuple[Array, Array, Array]:
    """Return the leading axes, the mean row, and each axis's share of the variance.

    They come from the leading eigenvectors of the smaller Gram matrix. Unlike a randomised SVD,
    that is exact even for components that hardly stand out from the noise.
    """
    from scipy.linalg import eigh
    from sklearn.decomposition import PCA

    size, is_wide = min(rows.shape), rows.shape[1] > len(rows)
    with one_thread():
        if size > max(_FEW_FOR_SVD, 2 * count):
            center = rows.mean(axis=0, dtype=np.float64)
            centered = rows - center
            gram = centered @ centered.T if is_wide else centered.T @ centered
            total, leading = np.trace(gram), (size - count, size - 1)
            squares, vectors = eigh(gram.T, subset_by_index=leading, overwrite_a=True)
            if len(squares) == count and squares[0] > _FAINTEST_FOR_GRAM * squares[-1]:
                axes = (vectors.T @ centered if is_wide else vectors.T)[::-1]
                # As in scikit-learn, each axis's largest loading is positive.
                signs = np.sign(axes[np.arange(count), np.abs(axes).argmax(axis=1)])
                axes = axes * (signs / np.linalg.norm(axes, axis=1))[:, None]
                return axes, center, squares[::-1] / total
        model = PCA(count, svd_solver="full").fit(rows)
    return model.components_, model.mean_, model.explained_variance_ratio_


def _factorize(rows: Array, rank: int, seed: int, progress: Progress) -> tuple[Array, Array]:
    """Return scores and weights, improved in short rounds between which to report progress."""
    from sklearn.decomposition import non_negative_factorization

    scores: Any = None
    weights: Any = None
    error, total = np.inf, np.square(rows).sum()
    for done in range(_NMF_ROUNDS):
        options = {"init": "custom" if done else "nndsvda", "max_iter": _NMF_STEPS, "tol": 0}
        with one_thread():
            scores, weights, _ = non_negative_factorization(
                rows, scores, weights, rank, random_state=seed, **options
            )
            fitted = np.vdot(scores.T @ scores, weights @ weights.T)
            before, error = error, total - 2 * np.vdot(scores.T @ rows, weights) + fitted
        report(progress, done + 1, _NMF_ROUNDS)
        if before - error <= 1e-4 * error:
            break
    return scores, weights
