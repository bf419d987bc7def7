"""Several images side by side, as one."""

import contextlib
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

from napari_mspix.engine.image import MassImage, doubted, doubts_about
from napari_mspix.formats.shared import reading
from napari_mspix.formats.shared.reading import Paths
from napari_mspix.formats.study.doubts import warn_of_differences
from napari_mspix.formats.study.source import StudySource
from napari_mspix.model.arguments import checked
from napari_mspix.model.errors import MassImageError, overheard_warnings
from napari_mspix.model.progress import Progress, stage


@checked
def combine(
    sections: Mapping[str, MassImage | Paths] | Sequence[MassImage | Paths],
    *,
    groups: Mapping[str, str] | None = None,
    progress: Progress | None = None,
) -> MassImage:
    """Lay several images out side by side as one study, without reading them.

    Each keeps its exact values, its calibration, its cache and its index. Closing the study closes
    those that it opened; images that you pass must stay open.

    Parameters
    ----------
    sections
        Paths or open images, by name. A list takes the files' names.
    groups
        The group of each section, by its name. Each group then has rows of its own, in the order
        of their first sections.

    Examples
    --------
    >>> study = combine({"control": "a.imzML", "treated": "b.mspix"})  # doctest: +SKIP
    >>> study.ion_image(window)[study.sections["treated"].slices]  # doctest: +SKIP
    """
    given = list(sections.values() if isinstance(sections, Mapping) else sections)
    if not given:
        raise MassImageError("A study needs one or more sections.")
    with contextlib.ExitStack() as opened:
        images = []
        for done, item in enumerate(given):
            part = stage(progress, done / len(given), (done + 1) / len(given))
            if not isinstance(item, MassImage):
                item = opened.enter_context(reading.open(item, progress=part))
            images.append(item)
        paths = [image.path for image in images]
        names = list(map(str, sections)) if isinstance(sections, Mapping) else names_for(paths)
        if len(set(names)) < len(names) or not all(names):
            raise MassImageError("Each section of a study needs a name of its own.")
        named = dict(zip(names, images, strict=True))
        if groups:
            if lacking := [name for name in names if name not in groups]:
                raise MassImageError(f"groups has no group for the section {lacking[0]!r}.")
            named = {name: named[name] for name in by_group(names, groups)}
        opener = partial(StudySource, named, [groups[name] for name in named] if groups else ())
        source = opener()
        with overheard_warnings() as doubts:
            warn_of_differences(source)
        source.on_close.append(opened.pop_all().close)
    study = MassImage(source, opener if source.info.fingerprint else None)
    return doubted(study, [*(text for image in images for text in doubts_about(image)), *doubts])


def by_group(names: Sequence[str], groups: Mapping[str, str]) -> list[str]:
    """Return the names with those of each group together, and otherwise in their order."""
    order = list(dict.fromkeys(groups[name] for name in names))
    return sorted(names, key=lambda name: order.index(groups[name]))


def names_for(paths: Sequence[Path]) -> list[str]:
    """Return the files' names. Where those repeat, their folders or numbers tell them apart."""
    stems = Counter(path.stem for path in paths)
    places = Counter((path.parent.name, path.stem) for path in paths)
    names: list[str] = []
    for path in paths:
        by_folder = stems[path.stem] > 1 and places[path.parent.name, path.stem] == 1
        name = stem = f"{path.parent.name} {path.stem}" if by_folder else path.stem
        number = 1
        while name in names:
            name = f"{stem} ({(number := number + 1)})"
        names.append(name)
    return names
