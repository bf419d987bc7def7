"""The document that an image starts with."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from napari_mspix.formats.sample.study import sample_ions
from napari_mspix.model.axis import Axis
from napari_mspix.plugin.state.pyramid import ready_levels
from napari_mspix.plugin.state.sources import Sources
from napari_mspix.work.document import Document, LayerRecord, SectionNames, Settings


def fresh_document(sources: Sources, in_use: Settings | None) -> Document:
    """`in_use` are the settings of an image on a like axis, whose tolerance is taken over."""
    image, source = sources.original, sources.saved_source()
    document = Document(source).with_settings(level=ready_levels(image.shape)[0])
    if in_use is not None:
        document = document.with_settings(half_width=in_use.half_width, unit=in_use.unit)
    elif _is_high_resolution(image.axis):  # 0.1 Da would take in many ions
        document = document.with_settings(half_width=10.0, unit="ppm")
    if not image.source.info.is_study:
        return document
    document = replace(document, groups=guessed_groups(image.sections))
    each = [section.source for section in (source.sections if source else ())]
    if each and all(not own.paths and own.image for own in each):
        document = replace(document, mass_list=tuple(sample_ions()))
        document = document.with_settings(half_width=3.0, unit="ppm")
    elif len(each) > 1 and all(own.paths == each[0].paths for own in each):  # a file's z planes
        document = document.with_settings(stacked=True)
    return document.with_layer(LayerRecord(SectionNames()))


def _is_high_resolution(axis: Axis) -> bool:
    """Return whether these are centroids whose m/z scatters by a few ppm from pixel to pixel."""
    if axis.kind != "mz" or not axis.is_centroid or len(axis) < 100:
        return False
    places = np.linspace(1, len(axis) - 1, 99).astype(int)
    return bool(np.median(axis.values[places] - axis.values[places - 1] * (1 + 3e-6)) < 0)


def guessed_groups(names: Iterable[str]) -> dict[str, str]:
    """Return the groups that names such as ``ko_1`` imply, if they make two, of three or more."""
    stems = {name: re.sub(r"[\W_]*\d+\)?$", "", name) for name in names}
    counts = Counter(stems.values())
    return stems if len(counts) == 2 and len(stems) > 2 and all(counts) else {}
