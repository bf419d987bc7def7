"""Making up for the ions that a counting detector misses while it recovers from the last."""

from dataclasses import dataclass, field, replace

import numpy as np

from napari_mspix.engine.image import MassImage, derive, origin_of
from napari_mspix.engine.threads import parallel
from napari_mspix.engine.views.planes import PlaneSum
from napari_mspix.formats.shared.events.source import CorrectedSum, EventPlanes
from napari_mspix.formats.study.source import StudySource
from napari_mspix.model.arguments import Length, checked
from napari_mspix.model.data.source import Source
from napari_mspix.model.data.step import Step
from napari_mspix.model.errors import MassImageError, recorded_warnings, warn
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.mz.axis import ELECTRONS
from napari_mspix.model.progress import Progress, report
from napari_mspix.processing.binning import binning_of
from napari_mspix.processing.stacks import in_each_section, planes_for

#: Beyond this share of dead time, the result depends on how the detector behaves while it is dead.
_DOUBTFUL_SHARE = 0.3
UNCORRECTED = "correct the dead time (correct_dead_time)."


@checked
def correct_dead_time(
    image: MassImage, dead_time_ns: Length | None = None, *, progress: Progress | None = None
) -> MassImage:
    """Return the image with each plane's counts N replaced by N / (1 - N × dead time / dwell time).

    Secondary electrons stay as they are. The file must state its dwell time, as a NanoSIMS file
    does. In an IONTOF ``.grd``, each ion instead counts for all of its pixel's shots over those in
    which the detector was live, which for P shots makes a peak about -P ln(1 - N / P). The result
    reads from `image`, which must stay open.

    Parameters
    ----------
    dead_time_ns
        The dead time of every detector, in nanoseconds. By default each has the file's own.

    Examples
    --------
    >>> corrected = correct_dead_time(nm.open("cells.im"))  # doctest: +SKIP
    """
    return derive(image, CorrectDeadTime(float(dead_time_ns or 0)), progress)


@dataclass(frozen=True)
class CorrectDeadTime(Step):
    name, title, rank = "correct_dead_time", "dead-time correction", 2

    dead_time_ns: float = field(default=0.0, metadata={"caption": "Dead time, ns (0: the file's)"})

    def __str__(self) -> str:
        own = "of each plane were corrected for each detector's dead time as the file states it"
        given = f"were corrected for a dead time of {self.dead_time_ns:g} ns"
        return f"The ion counts {given if self.dead_time_ns else own} (non-paralysable model)."

    def code(self, image: str) -> str:
        return (
            f"analysis.{self.name}({image}{f', {self.dead_time_ns!r}' * bool(self.dead_time_ns)})"
        )

    def apply(self, image: MassImage, progress: Progress | None) -> Source:
        if not 0 <= self.dead_time_ns < np.inf:
            raise MassImageError(f"The dead time must be above 0 ns, not {self.dead_time_ns:g}.")
        if _is_corrected(image):
            raise MassImageError(f"{image.path}: its dead time has been corrected already.")
        if image.source.info.is_study:
            return in_each_section(image, self, progress)
        unknown = "it does not state the dwell time of a pixel, which the correction needs"
        planes, channels = planes_for(image, self, unknown), range(len(image.axis))
        if isinstance(planes, EventPlanes):
            return _correct_shots(image, planes, self.dead_time_ns, progress)
        names = image.axis.names or [f"{mz:g}" for mz in image.mz]
        are_ions = np.array([not name.startswith(ELECTRONS) for name in names])
        times = np.full(len(names), self.dead_time_ns or planes.dead_times_ns)
        if np.isnan(planes.dwell_s[are_ions]).any():
            raise MassImageError(f"{image.path}: {unknown}.")
        if (lacking := are_ions & np.isnan(times)).any():
            raise MassImageError(
                f"{image.path}: it states no dead time for {names[lacking.argmax()]}; give one "
                "in nanoseconds, as dead_time_ns."
            )
        losses = np.where(are_ions, 1e-9 * times / planes.dwell_s, 0)
        most = np.zeros((len(planes.numbers), len(names)))
        for place, row in enumerate(most):
            report(progress, place, len(most))
            row[:] = planes.raw(place, Region.whole(image.shape), channels).max(axis=(1, 2))
        place, worst = divmod(int((most * losses).argmax()), len(names))
        share = most[place, worst] * losses[worst]
        where = (
            f"{most[place, worst]:,.0f} counts of {names[worst]} in plane {planes.numbers[place]}"
        )
        if share >= 1:
            raise MassImageError(
                f"{image.path}: a pixel has {where}, which saturate a detector with a dead time of "
                f"{times[worst]:g} ns in {1e3 * planes.dwell_s[worst]:g} ms; check the dead time."
            )
        if share > _DOUBTFUL_SHARE:
            warn(
                image.path,
                f"with {where}, the detector was dead for {share:.0%} of a pixel's time; so large "
                "a correction is unreliable.",
            )
        return PlaneSum(image.source, replace(planes, losses=losses))


def _correct_shots(
    image: MassImage, planes: EventPlanes, dead_time_ns: float, progress: Progress | None
) -> Source:
    """A time-of-flight detector sees at most one ion in a dead time, in each shot."""
    if not (planes.n_shots and planes.channel_ns):
        raise MassImageError(
            f"{image.path}: the correction needs the shots at a pixel and the width of a channel, "
            "and it does not state both, or its ions contradict them."
        )
    if not dead_time_ns:
        raise MassImageError(
            f"{image.path}: it states no dead time; give one in nanoseconds, as dead_time_ns."
        )
    n_dead = int(np.clip(np.rint(dead_time_ns / planes.channel_ns), 1, len(image.axis)))
    blocks = planes.blocks(range(len(planes.numbers)), Region.whole(image.shape))
    planes, full = replace(planes, dead_channels=n_dead), np.zeros(len(image.axis), int)
    for block, live in parallel.imap(planes.corrected, blocks):
        report(progress, block.region.bottom, image.shape[0])
        if live.min(initial=0) < 0:
            raise MassImageError(
                f"{image.path}: a pixel has more ions within {dead_time_ns:g} ns, at "
                f"{image.axis.label} {image.mz[block.channels[live.argmin()]]:.6g}, than its "
                f"{planes.n_shots:,} shots could give; check the dead time."
            )
        np.add.at(full, block.channels[live == 0], 1)
    if full.any():
        warn(
            image.path,
            f"in {full.sum():,} cases, most often at {image.axis.label} "
            f"{image.mz[full.argmax()]:.6g}, a peak had an ion in each of a pixel's "
            f"{planes.n_shots:,} shots, and stays too low there; use a weaker isotope of it.",
        )
    return CorrectedSum(image.source, planes)


def uncorrected(image: MassImage) -> MassImage:
    """Return the image with all its steps but the dead-time correction. It needs no closing.

    That is `image` itself if it has no such step. A file that was written after the correction has
    lost its raw counts, which is an error.
    """
    if not _is_corrected(image):
        return image
    result, steps = origin_of(image)
    with recorded_warnings():  # the image gave them
        if _is_corrected(result):
            if not isinstance(study := result.source, StudySource):
                raise MassImageError(
                    f"{image.path}: it was saved after a dead-time correction, and so has no raw "
                    "counts; open the instrument's own file."
                )
            each = {member.name: uncorrected(member.image) for member in study.members}
            result = MassImage(StudySource(each, study.groups, study.layout))
        for step in steps:
            result = result if isinstance(step, CorrectDeadTime) else derive(result, step)
    return result


def loss_per_count(image: MassImage) -> float:
    """Return the share of counts lost for each count in a pixel, if that could be corrected."""
    source = origin_of(image)[0].source
    if _is_corrected(image):
        return 0.0
    if isinstance(source, StudySource):
        loss = max(loss_per_count(member.image) for member in source.members)
    elif (planes := source.planes) is not None:
        losses = np.nan_to_num(1e-9 * planes.dead_times_ns / planes.dwell_s)
        loss = float(losses.max()) / len(planes.numbers)
    else:
        return 0.0
    return loss / binning_of(origin_of(image)[1]) ** 2


def _is_corrected(image: MassImage) -> bool:
    recipes = image.recipe, *(section.recipe for section in image.source.info.sections)
    return any(isinstance(step, CorrectDeadTime) for recipe in recipes for step in recipe)
