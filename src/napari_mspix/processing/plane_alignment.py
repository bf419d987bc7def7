"""Moving the planes of a stack onto its first, before they are added up."""

from dataclasses import dataclass, field, replace

import numpy as np

from napari_mspix.engine.image import MassImage, derive
from napari_mspix.engine.plane_shifts import ADVICE, measure_drift
from napari_mspix.engine.views.planes import PlaneSum
from napari_mspix.exports.description import some_of
from napari_mspix.ions import IonLike, resolve
from napari_mspix.model.arguments import checked
from napari_mspix.model.data.source import Source
from napari_mspix.model.data.step import Step
from napari_mspix.model.errors import MassImageError, warn
from napari_mspix.model.mz.combination import is_ratio, parts_of
from napari_mspix.model.progress import Progress
from napari_mspix.processing.stacks import in_each_section, planes_for


@checked
def align_planes(
    image: MassImage, on: IonLike | None = None, *, progress: Progress | None = None
) -> MassImage:
    """Return the image with its planes moved onto the first, by whole pixels, and then added up.

    It keeps its shape, and the pixels that not every plane covers are unsampled. There is a warning
    if some planes show too little to be matched. The result reads from `image`, which must stay
    open.

    Parameters
    ----------
    on
        The ion, or sum of ions, whose pictures are matched. By default it is the channel that
        matches most exactly. All channels are moved alike.

    Examples
    --------
    >>> aligned = align_planes(nm.open("cells.im"), on="12C 14N")  # doctest: +SKIP
    """
    if on is not None and not isinstance(on, str):
        channels, names = _channels(image, on), image.axis.names
        ends = image.mz[[channels[0], channels[-1]]].tolist()
        on = " + ".join(names[n] for n in channels) if names else "{!r}-{!r}".format(*ends)
    return derive(image, AlignPlanes(on or ""), progress)


@dataclass(frozen=True)
class AlignPlanes(Step):
    name, title, rank = "align_planes", "plane alignment", 4

    on: str = field(default="", metadata={"caption": "On the ion (empty: the clearest)"})

    def __str__(self) -> str:
        return (
            "The planes were aligned to the first by whole pixels, by cross-correlation of "
            f"{self.on or 'the clearest channel'}, and only the area that all cover was kept."
        )

    def code(self, image: str) -> str:
        return f"analysis.{self.name}({image}{f', on={self.on!r}' * bool(self.on)})"

    def settles(self, warning: str) -> bool:
        return warning.endswith(ADVICE)

    def apply(self, image: MassImage, progress: Progress | None) -> Source:
        if image.source.info.is_study:
            return in_each_section(image, self, progress)
        planes = planes_for(image, self, "it has no separate planes to align")
        channels = _channels(image, self.on) if self.on else ()
        if len(planes.numbers) == 1:
            warn(image.path, "it has only one plane, so there is nothing to align it with.")
            return PlaneSum(image.source, planes)
        if (key := (self.name, channels)) not in planes.found:
            planes.found[key] = measure_drift(planes, image.source.info, channels, progress)
        shifts, is_sure = planes.found[key]
        aligned = replace(planes, shifts=shifts)
        if not aligned.covered(image.shape).size:
            raise MassImageError(
                f"{image.path}: its planes drift so far that no pixel is in all; open fewer."
            )
        way_out = "try another ion" if self.on else "try a sum of ions"
        if not (is_sure.any() or shifts.any()):
            warn(image.path, f"its planes show too little to match, so none was moved; {way_out}.")
        elif not is_sure.all():
            unsure = [str(planes.numbers[place]) for place in np.flatnonzero(~is_sure)]
            warn(
                image.path,
                f"some planes show too little to match within a pixel ({some_of(unsure)}), and "
                f"follow their neighbours; {way_out}, or open it without them.",
            )
        return PlaneSum(image.source, aligned)


def _channels(image: MassImage, on: IonLike) -> tuple[int, ...]:
    (ion,) = resolve(image, [on])
    if is_ratio(ion.window):
        raise MassImageError(f"{ion.name!r} is a ratio; align the planes on an ion or a sum.")
    if not (found := {n for part in parts_of(ion.window) for n in image.axis.channels(part)}):
        raise MassImageError(f"{image.path}: it has no channel at {ion.name} to align on.")
    return tuple(sorted(found))
