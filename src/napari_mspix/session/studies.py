"""Combining images into a study, and changing its sections and their groups."""

import contextlib
import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from napari_mspix.formats.imc import acquisition_name
from napari_mspix.formats.shared.tables import Table, open_table, pasted_table
from napari_mspix.formats.study import by_group, names_for
from napari_mspix.formats.study.layout import lay_out
from napari_mspix.model.data.step import Recipe, Step
from napari_mspix.model.errors import MassImageError, recorded_warnings
from napari_mspix.model.geometry.region import Region
from napari_mspix.model.geometry.roi import Roi
from napari_mspix.model.progress import Progress, stage
from napari_mspix.processing.binning import binning_of
from napari_mspix.session.exploration import Exploration
from napari_mspix.session.pyramid import ready_levels
from napari_mspix.session.workspace import Prepared, Workspace, prepare
from napari_mspix.work.document import Document, distinct_name
from napari_mspix.work.recipes import step_of, with_bin, with_step
from napari_mspix.work.records import SavedSection, SavedSource, open_with, rows_of
from napari_mspix.work.relaying import Move, relaid
from napari_mspix.work.sheets import Sheet, control_among, guessed_sheet, is_sheet, spelled_as
from napari_mspix.work.sources import Sources


@dataclass(frozen=True, eq=False)
class Entry:
    """A section of the next study. `origin` is the open image that has it, and its name there.

    If it is only a piece of that, `cut` has its box and its pixels in the open image.
    """

    saved: SavedSection
    origin: tuple[Exploration, str] | None = None
    cut: tuple[Region, Roi] | None = None


def entries_of(exploration: Exploration) -> list[Entry]:
    """Return a study's sections, or else the image itself with its steps."""
    document, image = exploration.document, exploration.image
    if document.source is None:
        raise MassImageError(f"{image.path}: it is only in memory; write it out, and open that.")
    if document.source.sections:
        if any(step.rank is None and not step.relabels for step in document.recipe):
            raise MassImageError(
                f"{image.path}: a script has changed this study; combine it there."
            )
        return [Entry(saved, (exploration, saved.name)) for saved in document.source.sections]
    if image.source.info.is_study:
        raise MassImageError(
            f"{image.path}: this file is a whole study; combine its sections' own files instead."
        )
    saved = SavedSection(image.path.stem, document.source, with_bin(document.recipe, 1))
    return [Entry(saved, (exploration, image.path.stem))]


def combine(space: Workspace, explorations: Sequence[Exploration]) -> None:
    """Put one study in the place of some open images. One that is a section already replaces it."""
    ordered = sorted(explorations, key=lambda item: not item.image.source.info.is_study)
    if len(ordered) < 2:
        raise MassImageError("Open two or more images first, or add files.")
    for other in ordered[1:]:
        if other.image.source.info.is_study and other.image is not other.sources.original:
            raise MassImageError(f"{other.image.path}: remove the second study's steps first.")
    entries = entries_of(ordered[0])
    known = [entry.saved.source for entry in entries if ordered[0].image.source.info.is_study]
    for entry in (entry for other in ordered[1:] for entry in entries_of(other)):
        if entry.saved.source in known:
            place = known.index(entry.saved.source)
            name, known[place] = entries[place].saved.name, SavedSource(image=-1)
            saved = replace(entry.saved, name=name)
            entries[place] = Entry(saved, entries[place].origin)
        else:
            entries.append(entry)
    if not known:
        names = names_for(paths := [item.image.path for item in ordered])
        titles = [item.image.metadata.get("acquisition") for item in ordered]
        if len(set(paths)) == 1 and all(isinstance(title, str) for title in titles):
            names = [acquisition_name(str(title)) for title in titles]
        entries = [
            replace(e, saved=replace(e.saved, name=n)) for e, n in zip(entries, names, strict=True)
        ]
    rebuild(space, ordered, entries)


def add_files(space: Workspace, exploration: Exploration, paths: Sequence[Path]) -> None:
    added = (
        SavedSection(name, SavedSource((path,)))
        for name, path in zip(names_for(paths), paths, strict=True)
    )
    rebuild(space, [exploration], [*entries_of(exploration), *map(Entry, added)])


def take_over(space: Workspace, source: SavedSource) -> bool:
    """Open a study in the place of any of its sections that are open, with their work."""
    entries, replaced = [], []
    for section in source.sections:
        own = next((e for e in space.explorations if e.document.source == section.source), None)
        if own is None or own.image.source.info.is_study:
            entries.append(Entry(section))
        else:
            (entry,) = entries_of(own)
            entries.append(replace(entry, saved=replace(entry.saved, name=section.name)))
            replaced.append(own)
    if replaced:
        rebuild(space, replaced, entries)
    return bool(replaced)


def remove(space: Workspace, exploration: Exploration, rows: Sequence[int]) -> None:
    if not rows:
        raise MassImageError("Select the sections to remove in the table first.")
    if not (left := [e for row, e in enumerate(entries_of(exploration)) if row not in rows]):
        raise MassImageError("A study needs one or more sections.")
    rebuild(space, [exploration], left)


def move(space: Workspace, exploration: Exploration, row: int, step: int) -> None:
    entries = entries_of(exploration)
    if 0 <= row + step < len(entries):
        entries.insert(row + step, entries.pop(row))
        rebuild(space, [exploration], entries)


def rename(space: Workspace, exploration: Exploration, names: Mapping[int, str]) -> None:
    """Give the sections in some rows other names."""
    entries = entries_of(exploration)
    for row, name in (
        given := {n: name.strip() for n, name in names.items() if name.strip()}
    ).items():
        entries[row] = replace(entries[row], saved=replace(entries[row].saved, name=name))
    if given:
        rebuild(space, [exploration], entries)


def change_steps(
    space: Workspace,
    exploration: Exploration,
    names: Collection[str],
    edit: Callable[[Recipe], Recipe],
) -> None:
    """Change the steps that some sections have by themselves."""
    own = (e.saved.recipe for e in entries_of(exploration) if e.saved.name in names)
    if any(binning_of(edit(recipe)) != binning_of(recipe) for recipe in own):
        raise MassImageError("A script binned these sections one by one; change their bin there.")
    entries = (
        replace(e, saved=replace(e.saved, recipe=edit(e.saved.recipe)))
        if e.saved.name in names
        else e
        for e in entries_of(exploration)
    )
    rebuild(space, [exploration], list(entries))


def share_step(space: Workspace, exploration: Exploration, step: Step) -> None:
    """Give a step to every section that has none of its kind."""
    sections = (entry.saved for entry in entries_of(exploration))
    lacking = [section.name for section in sections if not step_of(section.recipe, type(step))]
    if not lacking:
        raise MassImageError(f"Every section has a {step.title} of its own; edit or remove that.")
    change_steps(space, exploration, lacking, partial(with_step, step=step.for_other_data()))


def set_group(
    space: Workspace, exploration: Exploration, sections: Sequence[str], group: str
) -> None:
    type_in(space, exploration, [dict.fromkeys(sections, group)])


def type_in(
    space: Workspace,
    exploration: Exploration,
    columns: Sequence[Mapping[str, str]],
    arranges: bool = True,
) -> None:
    """Change cells of the sample sheet. In whatever case, a name is spelled as others have it."""
    sheet = Sheet(*map(dict, exploration.document.sheet))
    for own, typed in zip(sheet, columns, strict=False):
        others = [text for name, text in own.items() if name not in typed]
        for name, text in typed.items():
            own[name] = text = spelled_as(text.strip(), others)
            others.append(text)
    _set_sheet(
        space, exploration, Sheet(*({k: v for k, v in own.items() if v} for own in sheet)), arranges
    )


def open_sheet(space: Workspace, exploration: Exploration, path: Path) -> None:
    """Take the columns that a file has in the place of the sample sheet's."""
    _read_sheet(space, exploration, partial(open_table, path))


def _read_sheet(
    space: Workspace, exploration: Exploration, opening: Callable[[], AbstractContextManager[Table]]
) -> None:
    sheet, names = exploration.document.sheet, list(exploration.image.sections)

    def work(_: Progress) -> Sheet:
        with opening() as table:
            return sheet.read(table, names)

    done = partial(_set_sheet, space, exploration)
    exploration.run("sheet", "Reading the sample sheet", work, done, supersedes=True)


def paste(space: Workspace, exploration: Exploration, text: str, row: int, column: int) -> None:
    """Paste a whole sheet or else, as a spreadsheet would, cells from a row and a column on."""
    names = list(exploration.image.sections)
    if is_sheet(pasted_table(text), names):
        _read_sheet(space, exploration, lambda: contextlib.nullcontext(pasted_table(text)))
        return
    cells = [line.split("\t") for line in text.rstrip("\r\n").splitlines()]
    if (
        not cells
        or row + len(cells) > len(names)
        or column + max(map(len, cells)) > 1 + len(Sheet._fields)
    ):
        raise MassImageError(
            "The copied cells do not fit here. Copy cells from a spreadsheet, and click the cell "
            "where the first belongs; or copy a whole sheet, with its headings."
        )
    columns: list[dict[int, str]] = [{} for _ in range(1 + len(Sheet._fields))]
    for number, own in enumerate(cells, start=row):
        for place, cell in enumerate(own, start=column):
            columns[place][number] = cell
    typed = [{names[number]: cell for number, cell in own.items()} for own in columns[1:]]
    type_in(space, exploration, typed, arranges=not columns[0])
    if columns[0]:
        rename(space, exploration, columns[0])


def _set_sheet(
    space: Workspace, exploration: Exploration, sheet: Sheet, arranges: bool = True
) -> None:
    exploration.change(exploration.document.with_sheet(sheet))
    if arranges and exploration.document.source and exploration.document.source.sections:
        # A study that a script has changed stays as it is, and one that is busy sees to it after.
        with contextlib.suppress(MassImageError):
            _arrange(space, exploration)


def _arrange(space: Workspace, exploration: Exploration) -> None:
    """Lay a study out in rows by group, if every section has one and that moves any."""
    entries, groups = entries_of(exploration), exploration.document.groups
    if set(groups) < set(regions := exploration.sources.original.sections):
        return
    wanted = in_rows([entry.saved for entry in entries], groups)
    shapes = [regions[section.name].shape for section in wanted]
    size, rows = exploration.sources.original.pixel_size_um, list(rows_of(wanted).values())
    places = zip(wanted, lay_out(shapes, size, rows).regions, strict=True)
    if any(regions[section.name] != region for section, region in places):
        rebuild(space, [exploration], entries, is_sequel=True)


def in_rows(sections: Sequence[SavedSection], groups: Mapping[str, str]) -> list[SavedSection]:
    """Return sections in rows by group. Until each has one, and some share it, they have none."""
    named = {section.name: section for section in sections}
    if not set(named) <= set(groups) or len({groups[name] for name in named}) in (1, len(named)):
        return [replace(section, row=None) for section in sections]
    return [replace(named[name], row=groups[name]) for name in by_group(list(named), groups)]


def study_of(sources: Sequence[SavedSource]) -> SavedSource:
    """Return a study of some files, by their names and in rows by group, any control first."""
    ordered = sorted(sources, key=lambda source: _natural(str(source.paths[0])))
    names = names_for([source.paths[0] for source in ordered])
    control = control_among((groups := guessed_sheet(names).groups).values())
    sections = sorted(
        map(SavedSection, names, ordered), key=lambda s: groups.get(s.name) != control
    )
    return SavedSource(sections=tuple(in_rows(sections, groups)))


def _natural(text: str) -> list[object]:
    return [
        int(part) if n % 2 else part.casefold() for n, part in enumerate(re.split(r"(\d+)", text))
    ]


def rebuild(
    space: Workspace,
    replaced: Sequence[Exploration],
    entries: Sequence[Entry],
    is_sequel: bool = False,
    finish: Callable[[Document], Document] = lambda document: document,
) -> None:
    """Open a study of these sections, with all that was made of them, in place of some images.

    With `is_sequel`, it follows from the last change, and is undone with that. `finish`
    makes the last changes to its document.
    """
    if any(item.jobs.is_busy((item, "study")) for item in replaced):
        raise MassImageError("The sections are still being changed; try again when they are shown.")
    space.flushing.emit()
    names: list[str] = []
    for entry in entries:
        names.append(distinct_name(entry.saved.name, names))
    pairs = list(zip(names, entries, strict=True))
    sections = [replace(entry.saved, name=name) for name, entry in pairs]

    def sheet_now() -> Sheet:
        known = [(name, e.origin[0].document.sheet, e.origin[1]) for name, e in pairs if e.origin]
        columns = (
            {name: own[n][old] for name, own, old in known if old in own[n]} for n in range(3)
        )
        sheet, guessed = Sheet(*columns), guessed_sheet(names)
        sheet = (
            sheet if sheet.groups else Sheet(*(a or b for a, b in zip(sheet, guessed, strict=True)))
        )
        # The pieces of one section are of one subject, unless the user says otherwise.
        counts = Counter(e.origin[1] for _, e in pairs if e.cut and e.origin and sheet.groups)
        if max(counts.values(), default=0) > 1 and len(counts) > 1 and not sheet.subjects:
            sheet = sheet._replace(subjects={name: old for name, _, old in known})
        return sheet

    source = SavedSource(sections=tuple(in_rows(sections, groups := sheet_now().groups)))

    def carried(sources: Sources, documents: list[Document]) -> Document:
        study, moves = sources.original, []
        for item, document in zip(replaced, documents, strict=True):
            if cuts := [(study.sections[name], *e.cut) for name, e in pairs if e.cut]:
                boxes = [(old, new) for new, old, _ in cuts]
                moves.append(Move(document, boxes, [piece for *_, piece in cuts]))
                continue
            goes = {e.origin[1]: name for name, e in pairs if e.origin and e.origin[0] is item}
            if not goes:  # it gave a section its steps
                (old,) = item.image.sections
                goes = {old: next(name for name, e in pairs if e.saved.source == document.source)}
            regions = item.sources.unbinned(document).sections.items()
            moves.append(
                Move(document, [(r, study.sections.get(goes.get(n, ""))) for n, r in regions])
            )
        document = finish(relaid(moves, source, study.shape).with_sheet(sheet_now()))
        return document.with_settings(level=ready_levels(study.shape)[0])

    documents = [item.document for item in replaced]

    def work(progress: Progress) -> Prepared:
        with contextlib.ExitStack() as on_failure:
            study = on_failure.enter_context(open_with(source, (), stage(progress, 0, 0.5)))
            sources = Sources(study, owned=True)
            prepared = prepare(sources, carried(sources, documents), stage(progress, 0.5, 1))
            on_failure.pop_all()
        return prepared

    def done(prepared: Prepared) -> None:
        if any(item.closed for item in replaced):
            prepared.sources.close()
            return
        space.flushing.emit()  # the user may have gone on working meanwhile
        with recorded_warnings():  # the job gave them
            document = carried(prepared.sources, [item.document for item in replaced])
        study = space.replace(replaced, replace(prepared, document=document), is_sequel)
        if document.groups != groups:  # they were typed meanwhile
            _arrange(space, study)

    replaced[0].run("study", "Combining the sections", work, done)
