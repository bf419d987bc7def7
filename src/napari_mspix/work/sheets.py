"""The sample sheet: each section's group, subject and batch, from a table or from its name."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from pathlib import PureWindowsPath
from typing import NamedTuple

from napari_mspix.exports.description import some_of
from napari_mspix.formats.shared.tables import Row, Table
from napari_mspix.model.errors import MassImageError, warn

MAX_ROWS = 100_000
#: The words that a heading may have for the section, and for each column of a `Sheet`.
_HEADINGS = (
    "section|file|filename|image|core|piece|sample|name",
    "group|condition|treatment|genotype|class|diagnosis",
    "subject|animal|mouse|rat|patient|donor|individual|specimen",
    "batch|slide|day|date|run|plate",
)
_CONTROL = re.compile(
    r"wt|wild.?type|ctrl|ctl|controls?|veh(icle)?|sham|untreated|normal|healthy|before|pre|baseline",
    re.I,
)
_UNNAMED = re.compile(r"(Tissue|ROI|Segment|Label)[ _][\d.]+")
#: A part of a name, such as m3, that numbers a subject, a section or a batch, or is only a number.
_NUMBER = re.compile(
    r"(?<![^\W_])(?:(?:(?P<person>p|pt|pat|patient|donor)|(?P<animal>m|mouse|rat|animal|subj|subject)"
    r"|(?P<section>s|sec|section|slice)|(?P<batch>b|batch|slide|plate))[ _-]?)?\d+(?![^\W_])",
    re.I,
)
#: Groups that one subject can be in at once.
_WITHIN = re.compile(
    r"tumou?r|adjacent|stroma|before|after|pre|post|left|right|ipsi\w*|contra\w*", re.I
)


class Sheet(NamedTuple):
    """Each column has a name for some of the sections."""

    groups: dict[str, str]
    subjects: dict[str, str]
    batches: dict[str, str]

    def of(self, sections: Collection[str]) -> "Sheet":
        return Sheet(*({name: own[name] for name in sections if name in own} for own in self))

    def read(self, table: Table, sections: Sequence[str]) -> "Sheet":
        """Return it with the columns that a table has in the place of its own."""
        pairs = zip(_read_columns(table, sections), self, strict=True)
        return Sheet(*(own if new is None else new for new, own in pairs))


def control_among(groups: Iterable[str]) -> str | None:
    """Return the group whose name, such as ``wt``, makes it the one to compare others with."""
    return next(filter(_CONTROL.fullmatch, groups), None)


def guessed_sheet(names: Iterable[str]) -> Sheet:
    """Return what names such as ``ko_1`` or ``ctrl_m1_s2`` imply, if that makes a study."""
    names = list(names)
    if any(f"{name} (2)" in names for name in names):  # numbered only to tell them apart
        return Sheet({}, {}, {})
    stems = {name: re.sub(r"[\W_]*\d+\)?$", "", name) for name in names}
    for sheet in (
        (_parsed(names), Sheet(stems, {}, {})) if not any(map(_UNNAMED.fullmatch, names)) else ()
    ):
        counts = Counter(sheet.groups.values())
        is_study = (
            len(names) > 2 if len(counts) == 2 else len(counts) > 2 and min(counts.values()) > 1
        )
        if is_study and all(counts):
            return sheet
    return Sheet({}, {}, {})


def _parsed(names: list[str]) -> Sheet:
    """Take the numbered parts out of each name. What is left is its group."""
    found = {name: list(_NUMBER.finditer(name)) for name in names}
    shared = (
        set.intersection(*({part[0] for part in parts} for parts in found.values()))
        if names
        else set()
    )
    sheet, is_across = Sheet({}, {}, {}), False
    for name, parts in found.items():
        kinds = {part.lastgroup: part[0] for part in parts}
        bare = [
            part[0]
            for part in parts
            if not part.lastgroup and (len(part[0]) < 4 or part[0] not in shared)
        ]
        subject = kinds.get("person") or kinds.get("animal")
        if subject is None and len(bare) + ("section" in kinds) > 1:
            subject = bare[0]
        group = re.sub(r"([\W_])[\W_]+", r"\1", _NUMBER.sub("", name)).strip(" _-.()")
        if (
            subject is None
            and "section" in kinds
            and (glued := re.fullmatch(r"(.*\D)(\d+)", group))
        ):
            group, subject = glued.groups()
        # Three numbers, or two beside a subject's, may be of a dose or a time.
        sheet.groups[name] = group * (
            len(bare) + len(kinds.keys() & {"person", "animal", "section"}) < 3
        )
        for column, text in ((sheet.subjects, subject), (sheet.batches, kinds.get("batch"))):
            column[name] = spelled_as(text or "", column.values())
        is_across |= "person" in kinds or bool(_WITHIN.fullmatch(group))
    # The first mouse of one group is not the first of another, unless a subject can be in both.
    subjects = {
        n: s if is_across else f"{sheet.groups[n]} {s}" for n, s in sheet.subjects.items() if s
    }
    batches = (
        sheet.batches if all(sheet.batches.values()) and len({*sheet.batches.values()}) > 1 else {}
    )
    return Sheet(sheet.groups, subjects if len(subjects) == len(names) else {}, batches)


def _read_columns(table: Table, sections: Sequence[str]) -> list[dict[str, str] | None]:
    """Return the columns of a `Sheet` that a table has, and None for the others.

    Without headings, its columns are the section, the group, the subject and the batch.
    """
    find, (places, header) = _finder(sections), _columns(table, sections)
    columns: list[dict[str, str] | None] = [None if place is None else {} for place in places[1:]]
    rows = (row for row in table.rows() if row.line > header)
    listed, unknown = dict[str, Row](), []
    for count, row in enumerate(rows, start=1):
        if count > MAX_ROWS:
            raise table.error(row.line, f"a sample sheet has at most {MAX_ROWS:,} rows")
        if (
            name := find.get(_key(text := row.cell(places[0] or 0))) or find.get(_stem(text))
        ) is None:
            unknown += [text] * bool(text)
            continue
        name = text if text in sections else name
        first = listed.setdefault(name, row)
        for column, place in zip(columns, places[1:], strict=True):
            if column is not None and place is not None:
                if row.cell(place) != first.cell(place):
                    raise table.error(
                        row.line, f"{name} is also on line {first.line:,}, with other values"
                    )
                column[name] = spelled_as(row.cell(place), column.values())
    if not listed:
        raise MassImageError(f"{table.name}: it names none of the sections ({some_of(sections)}).")
    if unknown:
        warn(table.name, f"rows that name no section were left out ({some_of(unknown)}).")
    if lacking := [name for name in sections if name not in listed]:
        warn(table.name, f"it has no row for {some_of(lacking)}.")
    return [column and {name: text for name, text in column.items() if text} for column in columns]


def is_sheet(table: Table, sections: Sequence[str]) -> bool:
    """Return whether pasted cells say which sections they are for."""
    try:
        _columns(table, sections)
    except MassImageError:
        return False
    return True


def spelled_as(name: str, others: Iterable[str]) -> str:
    """Return a name as others have it, in whatever case it was typed."""
    return next((other for other in dict.fromkeys(others) if _key(other) == _key(name)), name)


def _columns(table: Table, sections: Sequence[str]) -> tuple[list[int | None], int]:
    """Return the places of the section, group, subject and batch, and the headings' line."""
    find = _finder(sections)

    def n_named(column: int) -> int:
        texts = (row.cell(column) for row in table.head)
        return len({find.get(_key(text)) or find.get(_stem(text)) for text in texts} - {None})

    for row in table.head:
        words = [
            re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell).lower())
            for cell in row.cells
        ]
        each = [
            [
                n
                for word in heading.split("|")
                for n, own in enumerate(words)
                if {word, f"{word}s"} & {*own}
            ]
            for heading in _HEADINGS
        ]
        if any(_key(cell) in find for cell in row.cells):
            is_bare = row is table.head[0] and _key(row.cell(row.indent)) in find
            if not is_bare or len(row.cells) - row.indent < 2:
                break
            width = max(len(own.cells) for own in table.head)
            return [
                n if n < width else None for n in range(row.indent, row.indent + 4)
            ], row.line - 1
        if len(row.cells) - row.indent > 1 and any(each[1:]):
            places: list[int | None] = [
                max(dict.fromkeys([*each[0], *range(len(words))]), key=n_named)
            ]
            for own in each[1:]:
                places.append(next((n for n in own if n not in places), None))
            if any(place is not None for place in places[1:]) and (
                each[0] or n_named(places[0] or 0)
            ):
                return places, row.line
    raise MassImageError(
        f"{table.name}: this is no sample sheet. It needs a column of the sections' names "
        f'({some_of(sections)}), and one headed "group", "subject" or "batch".'
    )


def _finder(sections: Sequence[str]) -> dict[str, str]:
    return {_key(name): name for name in reversed(sections)}


def _key(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).split()).casefold()


def _stem(text: str) -> str:
    """Return what a file's path, from any system, gives its section for a name."""
    path = PureWindowsPath(text)
    return _key(path.name if path.suffix[1:].isdigit() else path.stem)
