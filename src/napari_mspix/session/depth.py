"""What the window shows of a stack's planes: each ion as a volume."""

import math
from collections.abc import Iterator

import numpy as np

from napari_mspix.engine.image import MassImage, lineage
from napari_mspix.model.arrays import Array
from napari_mspix.model.geometry.region import Region, level_shape
from napari_mspix.model.progress import Progress, report
from napari_mspix.processing.stacks import plane_image, plane_numbers
from napari_mspix.work.document import IonImage

_MOST_VOXELS = 2**26


def has_planes(image: MassImage) -> bool:
    return len(plane_numbers(image)) > 1


def volume(image: MassImage, ion: IonImage, progress: Progress | None) -> tuple[Array, int]:
    """Return an ion in every plane, at the finest level that is small enough, and that level."""
    numbers, level = plane_numbers(image), 0
    while len(numbers) * math.prod(shape := level_shape(image.shape, level)) > _MOST_VOXELS:
        level += 1
    values = np.empty((len(numbers), *shape), np.float32)
    for place, number in enumerate(numbers):
        report(progress, place, len(numbers))
        values[place] = plane_image(image, number).read(ion.window, level, ion.normalize)
    values[:, image.peak_table([], level, Region.whole(shape))[1] == 0] = np.nan
    return values, level


def describe_planes(image: MassImage) -> Iterator[str]:
    """Yield what the steps found in a stack, which their own sentences cannot give."""
    planes = next(filter(None, (own.source.planes for own in lineage(image))), None)
    if planes is not None and planes.losses is not None:
        times = np.unique((1e9 * planes.losses * planes.dwell_s)[planes.losses > 0].round())
        yield f"The detectors' dead time was {' or '.join(f'{time:g}' for time in times)} ns."
    if planes is not None and planes.shifts is not None:
        yield f"The planes had drifted by up to {np.hypot(*planes.shifts.T).max():.0f} pixels."
