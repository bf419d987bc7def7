"""Each section's optical images, aligned by themselves or by landmarks."""

from collections.abc import Sequence
from functools import partial

from magicgui import widgets

from napari_mspix.analysis.file_names import named_in
from napari_mspix.formats.pictures import SUFFIXES
from napari_mspix.model.errors import MassImageError
from napari_mspix.plugin.layers import optical
from napari_mspix.plugin.layers.images import image_of
from napari_mspix.plugin.layers.link import ViewerLink
from napari_mspix.plugin.widgets import parts
from napari_mspix.plugin.widgets.pane import Pane
from napari_mspix.plugin.widgets.table_view import Column, TableView
from napari_mspix.session import pictures
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.pictures import Candidate
from napari_mspix.work.document import Picture
from napari_mspix.work.pictures import without_pictures

_KINDS = f"Pictures ({' '.join(f'*{suffix}' for suffix in SUFFIXES)})"
_MARKING = (
    "Click three or more features in the picture, and then the same features, in the same order, "
    "in the mass image. Then press Align."
)
_HOW = {"tissue": "by its tissue", "instrument": "by the instrument", "hand": "by hand"}


def open_picture(pane: Pane, exploration: Exploration) -> None:
    if paths := parts.ask_open_paths(pane, exploration.image.path, _KINDS):
        pane.go_to("alignment")
        _align(pane, exploration, [Candidate(path.stem, path) for path in sorted(paths)])


def _align(pane: Pane, exploration: Exploration, wanted: Sequence[Candidate]) -> None:
    scene, names = pane.link.scenes[exploration], list(exploration.image.sections)
    only = names[0] if len(names) == 1 else None
    guesses = [own.section or only or named_in(own.name, names) for own in wanted]
    question = "Which section does each picture show?"
    if sections := parts.ask_matches(question, [own.name for own in wanted], names, guesses):
        pairs = zip(wanted, sections, strict=True)
        placed = [optical.taken(scene, own)._replace(section=name) for own, name in pairs]
        pictures.align(exploration, placed, partial(optical.mark, scene))


class PicturePanel(Pane):
    title = "Picture"
    hint = (
        "Open a stain or a photograph of each section, and it is laid under the ions. Check the "
        "result with Checkerboard."
    )

    def __init__(self, link: ViewerLink) -> None:
        super().__init__(link)
        tooltip = "One or more PNG, JPEG, TIFF, SVS or NDPI files"
        self.open = self.button("Open…", tooltip, partial(open_picture, self))
        self.table = TableView(Column("Picture"), Column("Section"), Column("Aligned"))
        self.table.deleting.connect(self.action(self._remove))
        self.align = self.button("Align", "By any landmarks, or else by itself", self._align)
        self.mark = self.button("Mark landmarks", "Align it by points that you click", self._mark)
        self.remove = self.button("Remove", "", self._remove)
        tooltip = "Show the picture and the ions in alternate squares. Edges should run on."
        box = widgets.CheckBox(text="Checkerboard", tooltip=tooltip)
        self.checkerboard, self.summary = self.bound(box, "checkerboard"), parts.note()
        self.fill(
            parts.row(self.open, parts.STRETCH, self.checkerboard),
            (self.table, 1),
            parts.row(self.align, self.mark, self.remove),
            self.summary,
        )

    def watched(self, exploration: Exploration) -> object:
        others = [layer.name for layer in self.link.viewer.layers if not image_of(layer)]
        document, is_shown = exploration.document, exploration in self.link.scenes
        return others, document.pictures, optical.being_marked(document), is_shown

    def refresh(self, exploration: Exploration) -> None:
        found, document = self._choices(exploration), exploration.document
        marked, aligned = optical.being_marked(document), document.pictures
        self.table.set_rows([(x.name, x.section, _how(aligned.get(str(x.key)))) for x in found])
        self.table.show_columns([0, 1, 2] if exploration.image.source.info.is_study else [0, 2])
        waiting = [n for n, own in enumerate(found) if own.key not in aligned]
        chosen = [n for n in waiting if marked and found[n].key == marked.key] or waiting or [0]
        self.table.select(chosen[: bool(found)])
        self.checkerboard.enabled = bool(aligned)
        self.align.enabled = self.mark.enabled = self.remove.enabled = bool(found)
        self.summary.setText(_MARKING if marked else "")

    def _choices(self, exploration: Exploration) -> list[Candidate]:
        return optical.choices(scene) if (scene := self.link.scenes.get(exploration)) else []

    def _selected(self, exploration: Exploration) -> list[Candidate]:
        found = self._choices(exploration)
        if not (chosen := [found[row] for row in self.table.selected()] or found[:1]):
            raise MassImageError("Open a picture first.")
        return chosen

    def _align(self, exploration: Exploration) -> None:
        chosen, document = self._selected(exploration), exploration.document
        marked = optical.being_marked(document)
        has_points = any(getattr(record.content, "points", ()) for record in document.layers)
        if marked and has_points and [own.key for own in chosen] == [marked.key]:
            optical.align(self.link.scenes[exploration])
        else:
            _align(self, exploration, chosen)

    def _mark(self, exploration: Exploration) -> None:
        optical.mark(self.link.scenes[exploration], self._selected(exploration)[0])

    def _remove(self, exploration: Exploration) -> None:
        keys = {own.key for own in self._selected(exploration) if own.key}
        exploration.change(without_pictures(exploration.document, keys))


def _how(picture: Picture | None) -> str:
    if picture is not None and picture.is_doubtful:
        return "doubtful; check it"
    if picture is None or picture.aligned_by != "landmarks":
        return _HOW.get(str(picture and picture.aligned_by), "not yet")
    if len(residuals := picture.alignment.residuals) > 3:
        return f"{len(residuals)} landmarks, up to {residuals.max():.1f} pixels off"
    return "3 landmarks; a fourth would check them"
