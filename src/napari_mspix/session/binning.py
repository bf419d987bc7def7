"""The Bin control, and the suggestion to use it."""

import math
from functools import partial

from napari_mspix.model.mz.combination import is_ratio
from napari_mspix.processing.binning import BinPixels
from napari_mspix.session import correcting
from napari_mspix.session.exploration import Exploration, Objection
from napari_mspix.work.document import CurrentIon, IonImage
from napari_mspix.work.recipes import bin_of, with_bin

#: A suggested bin gives a pixel about so many counts, but leaves so many pixels on a side.
_ENOUGH_COUNTS, _FEWEST_PIXELS = 4, 32
_LARGEST_SUGGESTED = 16


def set_bin(exploration: Exploration, factor: int) -> None:
    decline(exploration)
    correcting.change_recipe(exploration, BinPixels.title, partial(with_bin, factor=factor))


def decline(exploration: Exploration) -> None:
    """Suggest no bin for this image again."""
    exploration.bin_offer, exploration.offers_bin = None, False
    exploration.changed.emit()


def review_offer(exploration: Exploration) -> bool:
    """Have the offer follow what is in view, and return whether it is now another."""
    before = exploration.bin_offer
    exploration.bin_offer = after = _offer(exploration) if exploration.offers_bin else None
    return (before and before[:2]) != (after and after[:2])


def _offer(exploration: Exploration) -> Objection | None:
    document, image = exploration.document, exploration.image
    shown = [
        r
        for r in document.layers
        if r.look.visible and isinstance(r.content, IonImage | CurrentIon)
    ]
    is_counts = image.source.info.dtype.kind != "f"
    if not (shown and is_counts and bin_of(document.recipe) == 1) or document.settings.stacked:
        return None
    plane, view = exploration.plane(shown[-1]), exploration.in_view()
    if plane is None or plane.ion is None or view is None or plane.pyramid.rows_read is not None:
        return None
    if plane.ion.normalize is not None or is_ratio(plane.ion.window) or plane.line:
        return None
    counts = plane.pyramid.mean_in(*view)
    if not 0 < counts * 4 ** view[0] < 1:  # zoomed out, what is drawn is merged already
        return None
    side = min(min(region.shape) for region in image.sections.values())
    wanted = 2 ** math.ceil(math.log2(_ENOUGH_COUNTS / counts) / 2)
    largest = 2 ** (side // _FEWEST_PIXELS).bit_length() // 2
    if (factor := min(wanted, largest, _LARGEST_SUGGESTED)) < 2:
        return None
    reason = (
        f"The pixels in view have about {counts:.2g} counts each, so the picture is mostly noise. "
        "Summing them in bins makes it clearer."
    )
    return Objection(reason, f"Bin {factor} × {factor}", partial(set_bin, exploration, factor))
