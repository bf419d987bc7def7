"""`classify`, which learns, tests and paints, and says what may mislead."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from napari_mspix.analysis.decomposition.classes import Classes
from napari_mspix.analysis.decomposition.discriminant import Lessons, Validation
from napari_mspix.analysis.decomposition.examples import Examples
from napari_mspix.analysis.decomposition.fitting import Stopwatch, check_count
from napari_mspix.analysis.decomposition.markers import class_markers, sample_means
from napari_mspix.analysis.decomposition.segments import with_labels
from napari_mspix.analysis.decomposition.tissue_cells import TissueCells
from napari_mspix.analysis.features import Features, covering, is_sampled
from napari_mspix.analysis.statistics import pitfalls
from napari_mspix.analysis.statistics.designs import Design
from napari_mspix.analysis.statistics.sample_means import SampleMeans
from napari_mspix.engine.image import MassImage
from napari_mspix.engine.threads import tiling
from napari_mspix.exports.description import counted, some_of
from napari_mspix.ions import IonLike, Ions
from napari_mspix.model.arguments import Seed, checked
from napari_mspix.model.arrays import Array
from napari_mspix.model.errors import MassImageError, overheard_warnings, warn
from napari_mspix.model.geometry.partition import Partition, Rois, rois_by_name
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.mz.combination import parts_of
from napari_mspix.model.mz.window import Window
from napari_mspix.model.progress import Progress, report, stage
from napari_mspix.processing.offsets import misplacement

MAX_CLASSES = 50
_MAX_LABEL = 255
CUT_FIRST = "make sections of the tissue first"
#: A class with this share of its examples off the tissue may well be painted there.
_OF_BACKGROUND = 0.2
#: Painted background counts if it is this share both of the background and of the painted tissue.
_NOTICEABLE = 0.05
_JUDGED_TILES = 16


@checked
def classify(
    image: MassImage,
    rois: Rois,
    windows: Ions | None,
    subjects: Mapping[str, Any] | None = None,
    normalize: IonLike | None = None,
    seed: Seed = 0,
    *,
    progress: Progress | None = None,
) -> Classes:
    """Learn the classes of some labelled regions, and paint the whole image or study with them.

    The model is a shrinkage LDA of the ions' roots. Its `balanced_accuracy` and `confusion` come
    from held-out subjects, or else sections. With labels in only one section they come from
    held-out blocks of it, which flatters. Pixels unlike any class are left at 0.

    The result is `Segments`, and also has the classes' `names`, their `markers`, what was
    `held_out`, and `probability(label=None, level=0)` as a lazy image.

    Parameters
    ----------
    rois
        From 2 to 50 classes, each one ROI across the sections. Those of a dict are numbered from
        1, and an array's labels, from 1 to 255, keep their numbers.
    windows
        Up to 2,000 ions, as for `roi_table`; None for the 100 strongest peaks. Ions that were
        picked for differing between these same ROIs make the accuracy too high.
    subjects
        Each section's animal or patient. By default each section is a subject.

    Examples
    --------
    >>> classes = classify(study, {"tumour": tumour, "stroma": stroma}, None)  # doctest: +SKIP
    >>> classes.balanced_accuracy, classes.markers.head()  # doctest: +SKIP
    """
    clock, named, path = Stopwatch(), rois_by_name(rois), image.path
    numbers, names = _numbers(image, named), list(map(str, named))
    given = {k: str(v) for k, v in (subjects or {}).items() if v == v and v not in (None, "")}
    if unknown := [name for name in given if name not in image.sections]:
        raise MassImageError(f"{path}: subjects names {unknown[0]!r}, which is no section of it.")
    with overheard_warnings() as notes:
        features, ions = Features.comparable(image, windows, normalize, stage(progress, 0, 0.1))
        features, examples = Examples.read(features, named, seed, stage(progress, 0.1, 0.4))
        check_count(features, examples.rows, "classes", 1, 1)
        held_out, units, pieces = _units(image, examples, given)
        samples = np.unique(pieces * len(names) + examples.classes, return_inverse=True)[1]
        lessons = Lessons(features.scale(examples.rows.copy()), examples.classes, units, samples)
        everyone = np.ones(len(lessons.has), bool)
        model = lessons.fit(everyone)
        tested = Validation.of(lessons, model, seed, stage(progress, 0.4, 0.6))

        firsts = np.unique(samples, return_index=True)[1]
        design = Design(len(names), examples.classes[firsts], units[firsts], 0 * firsts)
        means = sample_means(features, examples.rows, samples)
        sections = [list(image.sections)[n] for n in examples.sections[firsts]]
        for note in (
            *_about_design(held_out, given, sections, design, means),
            *_about_accuracy(held_out, names, lessons, tested),
        ):
            warn(path, note)
        ranges = [p for w in features.windows for p in parts_of(w) if isinstance(p, Window)]
        if apart := misplacement(image, ranges, stage(progress, 0.6, 0.7)):
            warn(path, apart)

        def by_label(values: Array, otherwise: float = np.nan) -> Array:
            table = np.full((numbers.max(), len(ions)), otherwise)
            table[numbers - 1] = values
            return table

        weights = lessons.weights(everyone) * (examples.classes == np.arange(len(names))[:, None])
        statistics, changes, q = class_markers(means, design)
        facts = dict[str, Any](classes=names, ions=ions, held_out=held_out, notes=notes)
        facts |= {"n_held_out": len(everyone), "subjects": given or None}
        classes = Classes(
            *("lda", features, seed, clock.run_info(len(samples)) | facts),
            *(by_label(model.centers), by_label(weights @ examples.rows)),
            numbers=numbers,
            weights=model.weights,
            offsets=model.offsets,
            units=model.units,
            limits=tested.limits,
            painted_as=tested.confusion,
            trust=np.array([tested.trust]),
            statistics=by_label(statistics, 0),
            changes=by_label(changes),
            q=by_label(q),
        )
        classes = with_labels(classes, stage(progress, 0.7, 0.9))
        for note in _about_painting(classes, examples, stage(progress, 0.9, 0.99)):
            warn(path, note)
    report(progress, 1)
    return classes


def _numbers(image: MassImage, rois: Mapping[str, Roi]) -> Array:
    """Return each class's label."""
    if not 2 <= len(rois) <= MAX_CLASSES:
        raise MassImageError(
            f"{image.path}: classify takes from 2 to {MAX_CLASSES} classes, not {len(rois):,}."
        )
    if not isinstance(rois, Partition):
        return np.arange(1, len(rois) + 1)
    if beyond := [label for label in rois.members.values() if not 1 <= label <= _MAX_LABEL]:
        raise MassImageError(
            f"{image.path}: a class's label must be from 1 to {_MAX_LABEL}, not {beyond[0]}; "
            "0 is no class."
        )
    return np.array(list(rois.members.values()), int)


def _units(
    image: MassImage, examples: Examples, subjects: Mapping[str, str]
) -> tuple[str, Array, Array]:
    """Return what can be held out, each cell's one of those, and its section or block."""
    used, sections = np.unique(examples.sections, return_inverse=True)
    if len(used) == 1:
        blocks = np.unique(examples.blocks(), return_inverse=True)[1]
        return "blocks", blocks, blocks
    names, numbers = list(image.sections), dict[object, int]()
    units = [numbers.setdefault(subjects.get(names[n], n), len(numbers)) for n in used]
    if not subjects or len(numbers) == 1:
        return "sections", sections, sections
    return "subjects", np.array(units)[sections], sections


def _about_design(
    held_out: str,
    subjects: Mapping[str, str],
    sections: list[str],
    design: Design,
    means: SampleMeans,
) -> Iterator[str]:
    """Say where what was held out is not as new as a new subject. `sections` are the samples'."""
    if held_out == "blocks":
        yield (
            "the labels lie in one section, so blocks of it were held out. That flatters the "
            "accuracy, the probabilities and the markers, and says nothing of other sections; "
            "label each class in three sections or more."
        )
    elif held_out == "sections" and subjects:
        yield (
            "the labelled sections are of one subject, so sections were held out. That flatters "
            "the accuracy and the markers for any other subject; label sections of several."
        )
    elif subjects:
        if lacking := [name for name in dict.fromkeys(sections) if name not in subjects]:
            yield f"sections without a subject ({some_of(lacking)}) each count as their own."
    elif not design.is_paired:
        yield (
            "no section has two classes, so an animal that gave several sections would be learnt "
            "as if it were their class. Say which subject each section is of (subjects)."
        )
    else:
        # Each section's commonest class will do, and leaves no two samples of one section.
        order = np.argsort(-np.bincount(design.groups)[design.groups], kind="stable")
        own = np.isin(np.arange(len(order)), order[np.unique(design.subjects[order], True)[1]])
        arrays = (x[:, own] for x in (means.mean, means.sd, means.detected, means.n_pixels))
        some = SampleMeans(means.is_ratio, *arrays)
        if any(pitfalls.look_alikes(some, design.take(own), sections)):
            yield (
                f"the sections fall into sets that {pitfalls.ALIKE}. If those share an animal or a "
                "patient, that flatters the accuracy and the markers; say so (subjects)."
            )


def _about_accuracy(
    held_out: str, names: list[str], lessons: Lessons, tested: Validation
) -> Iterator[str]:
    unit, is_untested = held_out.removesuffix("s"), np.isnan(tested.confusion.diagonal())
    if alone := [name for name, own in zip(names, is_untested, strict=True) if own]:
        yield (
            f"only one {unit} has {some_of(alone, repr)}, so what marks the class cannot be told "
            f"from what marks that {unit}, and there is no accuracy or probability. Label each "
            f"class in other {held_out} too, or leave it out."
        )
        return
    if not tested.is_even:
        yield (
            f"some of the held-out {held_out} lack a class that no other could spare, which tends "
            f"to lower the accuracy; label each class in more {held_out}."
        )
    if tested.could_be_chance():
        yield (
            f"chance alone could give an accuracy of {tested.accuracy:.0%} from "
            f"{counted(len(lessons.has), unit)}, where guessing gives {1 / len(names):.0%}. "
            f"Do not rely on the classes until more {held_out} are labelled."
        )


def _about_painting(classes: Classes, examples: Examples, progress: Progress) -> Iterator[str]:
    """Say if background was painted, or a section's tissue was not."""
    image, level = classes.features.image, classes.bin_level
    tissue = TissueCells.of(image, progress)
    is_off = ~tissue.holds(level, *examples.places.T)
    are_off = np.bincount(examples.classes, is_off) > _OF_BACKGROUND * np.bincount(examples.classes)
    counts = np.zeros((len(image.sections), 2, 2))  # off the tissue and on it; cells and painted
    for own, region in zip(counts, image.sections.values(), strict=True):
        tiles = list(covering(region, level).tiles(*tiling.tile_shape(image.source.info, level)))
        # Labels that are not kept must be worked out, so then some tiles stand for all.
        for tile in tiles[:: 1 if classes._kept is not None else -(-len(tiles) // _JUDGED_TILES)]:
            labels, is_on = classes._binned(tile), tissue.at(level, tile)
            sampled = is_sampled(image, level, tile)
            wrong = np.isin(labels, classes.numbers[~are_off]) & ~is_on
            own += [
                [(sampled & ~is_on).sum(), wrong.sum()],
                [(sampled & is_on).sum(), np.count_nonzero(labels[is_on])],
            ]
    (n_off, n_wrong), (_, n_painted) = counts.sum(axis=0)
    if n_wrong > _NOTICEABLE * max(n_off, n_painted):
        yield (
            f"{n_wrong / n_off:.0%} of what looks like background was painted as tissue. Label "
            f"some background as a class of its own, or {CUT_FIRST} (find_tissue)."
        )
    with np.errstate(invalid="ignore"):
        shares = counts[:, 1, 1] / counts[:, 1, 0]
    least = np.fmin.reduce(shares[np.unique(examples.sections)])
    if blank := [name for name, own in zip(image.sections, shares, strict=True) if own < least / 2]:
        yield (
            f"most of {some_of(blank)} is unlike any class, and was left blank. If it has these "
            "tissues, normalise, or label some of it."
        )
