"""Getting at the planes of an image, whatever has been done to it since it was opened."""

from dataclasses import replace

from napari_mspix.engine.image import MassImage, derive, lineage, origin_of, reader_for
from napari_mspix.engine.views.planes import PlaneSum
from napari_mspix.formats.study.sections import rejoined, section_images
from napari_mspix.formats.study.source import StudySource
from napari_mspix.model.data.planes import Planes
from napari_mspix.model.data.source import Source
from napari_mspix.model.data.step import Step
from napari_mspix.model.errors import MassImageError, recorded_warnings
from napari_mspix.model.progress import Progress, stage


def planes_for(image: MassImage, step: Step, lack: str) -> Planes:
    """Return the planes that a step works on. `lack` says what an image without any is missing."""
    if (planes := reader_for(image)[0].source.planes) is not None:
        return planes
    if plane_numbers(image):
        raise MassImageError(
            f"{image.path}: the {step.title} needs its planes, which an earlier step has added "
            "up; do it first, on the image as it was opened."
        )
    raise MassImageError(f"{image.path}: {lack}; open the instrument's own file.")


def in_each_section(study: MassImage, step: Step, progress: Progress | None) -> Source:
    """Return a study's source after a step that each section does to its own planes."""
    each = section_images(study)
    sections = {
        name: derive(own, step, stage(progress, n / len(each), (n + 1) / len(each)))
        for n, (name, own) in enumerate(each.items())
    }
    source = with_sections(study, sections)
    source.on_close += [section.close for section in sections.values()]
    return source


def with_sections(study: MassImage, sections: dict[str, MassImage]) -> Source:
    """Do what `rejoined` does, for sections whose type may have changed."""
    source = rejoined(study, sections)
    assert isinstance(source, StudySource)
    source.info = replace(source.info, dtype=source.members[0].view.info.dtype)
    return source


def plane_numbers(image: MassImage) -> list[int]:
    """Return the numbers of the planes that an image is the sum of; of a study, any section's."""
    source = origin_of(image)[0].source
    if isinstance(source, StudySource):
        each = [plane_numbers(member.image) for member in source.members]
        return sorted(set().union(*each)) if all(each) else []
    return [] if source.planes is None else list(source.planes.numbers)


def plane_image(image: MassImage, number: int) -> MassImage:
    """Return one of an image's `plane_numbers` after all its steps. It needs no closing."""
    source = image.source
    if (planes := source.planes) is not None:
        place = number - planes.numbers.start
        return MassImage(PlaneSum(source, planes, range(place, place + (number in planes.numbers))))
    if isinstance(source, StudySource):
        each = {member.name: plane_image(member.image, number) for member in source.members}
        return MassImage(with_sections(image, each))
    with recorded_warnings():  # the whole image gave them
        return derive(plane_image(lineage(image)[1], number), origin_of(image)[1][-1])
