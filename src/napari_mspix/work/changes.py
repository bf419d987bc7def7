"""What differs between two documents: the work itself, or only what is being looked at."""

from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Any, TypeVar

from napari_mspix.work.document import (
    Computed,
    CurrentIon,
    Document,
    Drawing,
    Fitted,
    IonImage,
    Landmarks,
    LayerRecord,
    Painting,
    SectionNames,
    StoredResult,
    Tissue,
)
from napari_mspix.work.settings import TITLES, Settings

Record = TypeVar("Record", Document, Settings)

PAINTING, GROUPING = "the painting", "the change of the sample sheet"

_BROWSED = ("window", "target", "pixel")
_BROWSED_SETTINGS = (
    *("half_width", "unit", "statistic", "log", "peak_filter", "previews_baseline"),
    *("table_roi", "line", "first", "second", "ranked_ion", "stacked", "plotted"),
    *("marks_isotopes", "against", "pair", "checkerboard", "has_depth_profile", "cell_axes"),
)
_LOOK_TITLES = {
    "name": "renaming",
    "color": "recolouring",
    **{name: f"the {name} of" for name in ("opacity", "blending", "gamma")},
    **dict.fromkeys(("limits", "fixed"), "the contrast of"),
}
_FIELD_TITLES = {
    "source": "the change of sections",
    "annotation": "the annotation",
    "mass_list": "the change of mass list",
    "names": "naming a peak",
    "pictures": "the alignment",
    "spillover": "the spillover matrix",
    "normalize": "the normalisation",
    **dict.fromkeys(("groups", "subjects", "batches"), GROUPING),
    "reference_group": "the order of the groups",
    "standards": "the change of standards",
    "placement": "moving the image",
}


def is_change(before: Document, after: Document) -> bool:
    """Return whether the work differs. Choosing an ion or hiding a layer changes none of it."""
    return _without_browsing(before) != _without_browsing(after)


def restored(wanted: Document, other: Document, now: Document, moved: Document) -> Document:
    """Return one side of a change, with what has been browsed to since its `other` side.

    `moved` is `now`, with its windows on the wanted axis.
    """
    if now == other:
        return wanted
    document = _merged(wanted, other, now, moved, _BROWSED)
    settings = _merged(
        wanted.settings, other.settings, now.settings, moved.settings, _BROWSED_SETTINGS
    )
    layers = _merged_layers(wanted, other, now)
    if document.window is None:
        layers = [record for record in layers if not isinstance(record.content, CurrentIon)]
    document = replace(document, layers=tuple(layers), settings=settings)
    images = [record for record in layers if isinstance(record.content, Computed)]
    if not images:
        return document.with_layer(LayerRecord(IonImage()))
    is_lost = any(
        r.look.visible for r in now.layers if isinstance(r.content, Computed)
    ) and not any(record.look.visible for record in images)
    return document.with_look(images[-1].key, visible=True) if is_lost else document


def changed_settings(before: Document, after: Document) -> list[str]:
    """Return the names of the settings that differ, without those of browsing."""
    names = (item.name for item in fields(Settings) if item.name not in _BROWSED_SETTINGS)
    return [n for n in names if getattr(before.settings, n) != getattr(after.settings, n)]


def title_of(before: Document, after: Document) -> str:
    """Name a change, in words that can follow "Undo"."""
    return next(_titles(before, after), "the change")


def _titles(before: Document, after: Document) -> Iterator[str]:
    old_steps = {type(step) for step in before.recipe}
    for step in after.recipe:
        if step not in before.recipe:
            yield f"{'editing ' * (type(step) in old_steps)}the {step.title}"
    yield from (f"removing the {step.title}" for step in before.recipe if step not in after.recipe)
    for verb, some, others in (("finding", after, before), ("removing", before, after)):
        for fit in (fit for fit in some.fits if fit not in others.fits):
            found = "segments" if fit.has_segments else "components"
            yield f"{verb} the {'classes' if fit.method == 'lda' else found}"
    yield from (
        t for name, t in _FIELD_TITLES.items() if getattr(before, name) != getattr(after, name)
    )
    old, new = ({r.key: r for r in _without_browsing(d).layers} for d in (before, after))
    if before.tissue and after.tissue and before.tissue != after.tissue:
        yield "editing the tissue" if after.tissue.finding.is_edited else "the change of tissue"
    for key, record in new.items():
        if isinstance(painting := record.content, Painting) and (
            old[key].content != painting if key in old else painting.labels.values.any()
        ):
            is_same = key in old and getattr(old[key].content, "labels", None) == painting.labels
            if not (painting.of_cells and (is_same or key not in old)):
                yield PAINTING
    old_rois, new_rois = ({roi.key: roi for roi in d.rois} for d in (before, after))
    added = [roi.name for key, roi in new_rois.items() if key not in old_rois]
    removed = [roi.name for key, roi in old_rois.items() if key not in new_rois]
    for verb, names in (("adding", added), ("removing", removed)):
        if names:
            yield f"{verb} {names[0] if len(names) == 1 else f'{len(names)} ROIs'}"
    for key, roi in new_rois.items():
        if (was := old_rois[key]) != roi:
            verb = "renaming" if was.name != roi.name else "editing"
            yield f"{'recolouring' if was.color != roi.color else verb} {was.name}"
    for key, record in new.items():
        if key not in old:
            verb = {IonImage: "keeping", Tissue: "finding"}.get(type(record.content), "adding")
            yield f"{verb} {_name(record)}"
    yield from (f"removing {_name(record)}" for key, record in old.items() if key not in new)
    for key, record in new.items():
        if old[key] != record:
            was_look, look = vars(old[key].look), vars(record.look)
            verbs = (verb for name, verb in _LOOK_TITLES.items() if was_look[name] != look[name])
            yield f"{next(verbs, 'editing')} {_name(old[key])}"
    if list(old) != list(new):
        yield "the order of the layers"
    if before.ticks != after.ticks:
        yield "the change of ticks"
    for name in changed_settings(before, after):
        yield f"the change of {TITLES.get(name, name.replace('_', ' '))}"


def _name(record: LayerRecord) -> str:
    if isinstance(content := record.content, IonImage):
        return record.look.name or content.label()
    plain = {Fitted: "a fit's layer", Landmarks: "the landmarks", Painting: "the labels"}
    return record.look.name or plain.get(type(content), f"the {content.kind}")


def _is_passing(document: Document, record: LayerRecord) -> bool:
    """Return whether a layer comes by itself, as one opens, browses or takes up a tool."""
    if isinstance(record.content, Drawing | StoredResult):
        return all(roi.layer != record.key for roi in document.rois)
    return isinstance(record.content, CurrentIon | SectionNames) or record.content == IonImage()


def _without_browsing(document: Document) -> Document:
    layers = (
        replace(record, look=replace(record.look, visible=True))
        for record in document.layers
        if not _is_passing(document, record)
    )
    usual = {name: getattr(Settings, name) for name in _BROWSED_SETTINGS}
    nothing: dict[str, Any] = dict.fromkeys(_BROWSED)
    return replace(document.with_settings(**usual), layers=tuple(layers), **nothing)


def _merged(
    wanted: Record, other: Record, now: Record, moved: Record, names: tuple[str, ...]
) -> Record:
    browsed = (name for name in names if getattr(now, name) != getattr(other, name))
    return replace(wanted, **{name: getattr(moved, name) for name in browsed})


def _merged_layers(wanted: Document, other: Document, now: Document) -> list[LayerRecord]:
    own, others, present = ({r.key: r for r in d.layers} for d in (wanted, other, now))
    layers = []
    for key, record in own.items():
        if _is_passing(wanted, record) and others.get(key) == record:
            continue  # it is as it is now, and where it is now
        if key in present and record.content == IonImage():  # its look is in no change
            record = replace(record, look=replace(present[key].look, visible=record.look.visible))
        if key in present and key in others and others[key].look.visible == record.look.visible:
            record = replace(record, look=replace(record.look, visible=present[key].look.visible))
        layers.append(record)
    for place, (key, record) in enumerate(present.items()):
        is_passing = _is_passing(wanted, own[key]) if key in own else _is_passing(now, record)
        if is_passing and own.get(key) == others.get(key):
            layers.insert(place, record)
    return layers
