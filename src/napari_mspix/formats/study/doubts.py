"""Warning of what makes the sections of a study hard to compare."""

from collections.abc import Callable

from napari_mspix.engine.image import MassImage
from napari_mspix.formats.study.axes import gaps_of
from napari_mspix.formats.study.source import StudySource
from napari_mspix.model.errors import warn

#: Sections whose ranges have less than this share in common were measured differently.
_SAME_RANGE = 0.8


def warn_of_differences(study: StudySource) -> None:
    images, axis = {member.name: member.image for member in study.members}, study.info.axis

    def differ(what: str, of: Callable[[MassImage], object], result: str) -> None:
        examples: dict[object, str] = {}
        for name, image in images.items():
            examples.setdefault(of(image), name)
        examples.pop(None, None)
        if len(examples) > 1:
            listed = "; ".join(f"{name}: {value}" for value, name in list(examples.items())[:3])
            warn(study.info.path, f"its sections differ in {what} ({listed}), so {result}.")

    def stated(key: str) -> Callable[[MassImage], object]:
        return lambda image: str(getattr(image.source.info.facts, key) or "").lower() or None

    def size(image: MassImage) -> str:
        sides = image.pixel_size_um
        return "unknown" if sides is None else f"{sides[0]:.7g} × {sides[1]:.7g} µm"

    def baseline(image: MassImage) -> str:
        how = image.source.info.facts.baseline
        if how is None:
            return "kept"
        smoothed = f", smoothed over ± {how.smoothing}" * bool(how.smoothing)
        return f"removed by {how.method} over ± {how.half_width}{smoothed}"

    differ("polarity", stated("polarity"), "one m/z is not one ion")
    differ("MS level", stated("ms_level"), "one m/z is not one ion")
    differ("precursor", stated("precursor"), "one m/z is not one ion")
    differ("unit", stated("intensity_unit"), "their intensities cannot be compared")
    differ("baseline", baseline, "their intensities cannot be compared")
    if study.info.pixel_size_um is None:
        differ("pixel size", size, "no one scale bar is shown; areas go by each section's own")
    ends = [image.mz[[0, -1]] for image in images.values()]
    common = min(high for _, high in ends) - max(low for low, _ in ends)
    absent = "what a section did not measure has no value there"
    has_gaps = any(gaps_of(image.source.info, axis) for image in images.values())
    if axis.names is not None:
        wanted = dict(zip(axis.names, axis.values.tolist(), strict=True))

        def lacking(image: MassImage) -> str:
            names = [name for name in wanted if name not in (image.axis.names or ())]
            return f"no {', '.join(names[:5])}" if names else "all"

        def moved(image: MassImage) -> str:
            pairs = zip(image.axis.names or (), image.mz.tolist(), strict=True)
            names = [name for name, mz in pairs if mz != wanted[name] and axis.kind != "channel"]
            return f"{', '.join(names[:5])} elsewhere" if names else "as shown"

        differ("channels", lacking, absent)
        differ("the m/z of channels", moved, "choose those by name")
    elif common < _SAME_RANGE * (axis.values[-1] - axis.values[0]):
        result = absent if has_gaps else "an ion beyond a section's range counts as zero there"
        differ("range", lambda image: "{:.6g} to {:.6g}".format(*image.mz[[0, -1]]), result)
