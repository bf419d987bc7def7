"""The part of an image that is to be written: some of its pixels, its channels or its peaks."""

import functools

from napari_mspix.engine.image import MassImage, derive
from napari_mspix.engine.views.cropping import Crop, KeepWindow
from napari_mspix.engine.views.regrouping import BinChannels, SumPeaks
from napari_mspix.ions import IonLike, Ions, resolve, single
from napari_mspix.model.arguments import checked
from napari_mspix.model.data.source import Source
from napari_mspix.model.data.step import Step
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.combination import Combination
from napari_mspix.model.mz.ion import distinct_names
from napari_mspix.model.mz.window import mobility_range


@checked
def view_of(
    image: MassImage,
    roi: Roi | None = None,
    window: IonLike | None = None,
    peaks: Ions | None = None,
    bin_da: float | None = None,
) -> Source:
    """Return what `write` would write, given these arguments."""
    if peaks is not None and bin_da is not None:
        raise MassImageError("Give either peaks or bin_da, not both.")

    steps: list[Step] = [] if roi is None else [Crop.of(roi, image.source.info)]
    if window is not None:
        steps.append(KeepWindow(single(resolve(image, [window])[0], "the window to keep")))
    if peaks is not None:
        ions = resolve(image, peaks)
        windows = [ion.window for ion in ions if not isinstance(ion.window, Combination)]
        if len(windows) < len(ions):
            raise MassImageError("A sum or a ratio has no m/z, and cannot be written as a peak.")
        has_names = any(ion.is_named and ion.name != ion.window for ion in ions)
        has_names |= any(map(mobility_range, windows))  # isomers have one m/z
        steps.append(SumPeaks(tuple(windows), tuple(distinct_names(ions)) if has_names else None))
    if bin_da is not None:
        steps.append(BinChannels(float(bin_da)))
    return functools.reduce(derive, steps, image).source
