"""Which ions share one ion's distribution."""

from typing import Literal

import numpy as np

from napari_mspix.analysis import kernels
from napari_mspix.analysis.features import Features, small_tiles
from napari_mspix.engine.entries.windows import span_of
from napari_mspix.engine.image import MassImage
from napari_mspix.engine.threads import parallel
from napari_mspix.ions import IonLike, Ions, resolve_normalizer, windows_of
from napari_mspix.model.arguments import checked
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.mz.combination import Combination, is_ratio
from napari_mspix.model.progress import Progress, stage


@checked
def colocalization(
    image: MassImage,
    window: IonLike,
    candidates: Ions,
    metric: Literal["pearson", "cosine"] = "pearson",
    level: int = 0,
    *,
    normalize: IonLike | None = None,
    progress: Progress | None = None,
) -> Array:
    """Score how like the ion image of `window` each candidate's is, from -1 to 1, in one pass.

    Unsampled pixels are left out, as are those in which a ratio has no divisor. An image that is
    constant (for ``"cosine"``, empty) scores 0.

    Parameters
    ----------
    window, candidates
        One ion and several, as for `roi_table`. The scores are in the candidates' order.
    level
        Compare the means of the sampled pixels in blocks of 2**level by 2**level. That is
        quicker, and at a few ions a pixel it shows a likeness that counting noise hides.
    normalize
        What to divide each pixel or block by first, as for `MassImage.ion_image`.

    Examples
    --------
    >>> image = MassImage.from_array([[[1, 2, 9], [2, 4, 8], [3, 6, 7]]], mz=[23, 39, 41])
    >>> from napari_mspix import Window
    >>> colocalization(image, Window(23, 23), [Window(39, 39), Window(41, 41)]).round(6).tolist()
    [1.0, -1.0]
    """
    if metric not in ("pearson", "cosine"):
        raise MassImageError(f'metric must be "pearson" or "cosine", not {metric!r}.')
    # The window is usually among the candidates, and windows that overlap cost a second scan.
    given, info = [*windows_of(image, [window]), *windows_of(image, candidates)], image.source.info
    if len(given) > 2 and (ratios := [n for n, ion in enumerate(given[1:]) if is_ratio(ion)]):
        # Each ratio has pixels of its own.
        plain = [n for n in range(len(given) - 1) if n not in ratios]
        runs, found = [*([n] for n in ratios), *[plain] * bool(plain)], np.empty(len(given) - 1)
        for done, run in enumerate(runs):
            some, told = (
                [given[n + 1] for n in run],
                stage(progress, done / len(runs), (done + 1) / len(runs)),
            )
            found[run] = colocalization(
                image, given[0], some, metric, level, normalize=normalize, progress=told
            )
        return found
    spans = [ion if isinstance(ion, Combination) else span_of(info, ion) for ion in given]
    distinct = dict(zip(spans, given, strict=True))
    slots = {span: slot for slot, span in enumerate(distinct)}
    windows = list(distinct.values())

    features = Features(image, tuple(windows), resolve_normalizer(image, normalize), None, level)

    def measure(tile: Region) -> tuple[int, Array]:
        moments = np.zeros((3, len(windows)))
        if features.normalize is None and not any(map(is_ratio, windows)):
            return kernels.moments(*image.peak_table(windows, level, tile), moments), moments
        rows = np.ascontiguousarray(features.rows(level, tile)[0])[None]
        return kernels.moments(rows, np.ones(rows.shape[:2], np.int64), moments), moments

    total, (means, squares, products) = 0, np.zeros((3, len(windows)))
    for count, part in parallel.imap(measure, small_tiles(image, level, len(windows)), progress):
        if count:  # Chan's update, which keeps its precision however large the means are
            shift, share = part[0] - means, count / (total + count)
            squares += part[1] + total * share * shift**2
            products += part[2] + total * share * shift * shift[0]
            means += share * shift
            total += count
    if metric == "cosine":
        squares, products = squares + total * means**2, products + total * means * means[0]
    # What rounding leaves of a constant image's variance is no pattern.
    norms = np.sqrt(np.where(squares <= 1e-26 * total * means**2, 0, squares))
    scale = norms * norms[0]
    scores = np.divide(products, scale, out=np.zeros(len(windows)), where=scale != 0)
    return np.asarray(np.clip(scores, -1, 1)[[slots[span] for span in spans[1:]]])
