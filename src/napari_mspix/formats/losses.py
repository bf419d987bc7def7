"""What a format drops of an image, in words."""

import numpy as np

from napari_mspix.engine.image import MassImage, origin_of
from napari_mspix.formats.mspix.extras import has_extras
from napari_mspix.formats.shared.notes import portable_metadata
from napari_mspix.formats.table import Writer
from napari_mspix.model.data.source import ImageInfo, Source
from napari_mspix.model.mz.axis import ion_channels


def describe_losses(image: MassImage, source: Source, writer: Writer) -> str | None:
    """Say what writing `source`, which is a view of `image`, loses; None if nothing."""
    info, axis, drops, lost = source.info, source.info.axis, writer.drops, []
    if axis.names and ("names" in drops or ("mz names" in drops and axis.kind != "channel")):
        lost.append(f"the names of channels{_without_names(info)}")
    if f"{axis.kind} axis" in drops:
        lost.append(f"that its axis is {axis.label} (it was written as m/z)")
    if "times" in drops and axis.uncalibrated is not None and _came_with_times(image):
        lost.append("the flight times behind its m/z")
    if "unsampled" in drops:
        # The gaps between a study's sections are known again from the sections.
        count = sum(section.region.size for section in info.sections) - source.count_sampled()
        lost += [f"which pixels were not measured ({count:,}, now zeros)"] * (count > 0)
    if "bare metadata" in drops and not (info.facts.recipe or info.is_study):
        lost += ["the pixel size"] * (info.pixel_size_um is not None)
        lost += ["the metadata"] * bool(portable_metadata(info))
    if "extras" in drops and has_extras(info):
        lost.append(f"the extra files or datasets in {info.path.name}")
    if not lost:
        return None
    listed = " or ".join(filter(None, [", ".join(lost[:-1]), lost[-1]]))
    return f"{writer.title} does not keep {listed}. An mspix keeps that."


def _came_with_times(image: MassImage) -> bool:
    """Return whether its file had an earlier axis, other than from a step of the recipe."""
    first, _ = origin_of(image)
    is_moved = any(step.relabels and not step.keeps_spectra for step in first.recipe)
    return first.axis.uncalibrated is not None and not is_moved


def _without_names(info: ImageInfo) -> str:
    """Say where values will read differently once the channels have lost their names."""
    results = ["the electrons, at m/z 0, will count in the TIC"] * ion_channels(info.axis).start
    for first in np.flatnonzero(np.diff(info.axis.values) == 0)[:1]:
        pair = " and ".join((info.axis.names or ())[first : first + 2])
        results.append(f"those at one m/z, such as {pair}, will add up")
    return f" (so {', and '.join(results)})" if results else ""
