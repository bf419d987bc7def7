"""Making standards of ROIs: typing and pasting their amounts, and leaving one out."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from napari_mspix.analysis.amounts.amount_lists import ALL, read_amounts, typed_amount
from napari_mspix.analysis.amounts.units import plain_unit
from napari_mspix.formats.shared.tables import Table
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.geometry.shapes import Shape
from napari_mspix.session import rois
from napari_mspix.session.amounts import named_areas
from napari_mspix.session.exploration import Exploration
from napari_mspix.work.document import CurrentIon, Document, IonImage
from napari_mspix.work.pictures import corners_of
from napari_mspix.work.standards import Standards


def change(exploration: Exploration, **fields: Any) -> None:
    exploration.change(with_standards(exploration.document, **fields))


def with_standards(document: Document, **fields: Any) -> Document:
    """A scale that was fixed is let go if it would now be in another unit."""
    before, after = document.standards, replace(document.standards, **fields)

    def scale(own: Standards) -> object:
        return len(own.keys) > 2 and (own.unit, bool(own.thickness_um), own.plain)

    for record in document.layers if scale(before) != scale(after) else ():
        if isinstance(record.content, CurrentIon | IonImage) and record.content != IonImage():
            document = document.with_look(record.key, limits=None, fixed=False)
    return replace(document, standards=after)


def type_in(exploration: Exploration, ion: str, keys: Sequence[str], text: str) -> None:
    """Give some ROIs an amount, or with no text none. It is for all ions that have no own list."""
    (value, unit), own = typed_amount(text), exploration.document.standards
    which = ion if ion in own.amounts else ALL
    amounts = {key: x for key, x in own.amounts.get(which, {}).items() if key not in keys}
    _require_unit(own, unit, bool(amounts))
    amounts |= {} if value is None else dict.fromkeys(keys, value)
    found = {name: some for name, some in (own.amounts | {which: amounts}).items() if some}
    change(exploration, amounts=found, unit=unit or own.unit, carried=())


def with_table(
    document: Document, table: Table, ions: Sequence[str], first: int = 0, needs_unit: bool = False
) -> Document:
    """Return the document with a table's amounts. One without names starts at the `first` ROI."""
    if not (areas := named_areas(document)):
        raise MassImageError("There are no ROIs yet; draw one round each standard first.")
    own, (given, unit) = document.standards, read_amounts(table, list(areas), ions, first)
    if needs_unit and not unit:
        raise MassImageError(f'{table.name}: it has no unit; head the column "amount (µg/g)".')
    amounts = {ion: dict(some) for ion, some in own.amounts.items()}
    for ion, some in given.items():
        amounts.setdefault(ion, {}).update((areas[name].key, x) for name, x in some.items())
    stale = own.keys & {roi.key for roi in areas.values()}
    _require_unit(own, unit, bool(stale - {areas[n].key for some in given.values() for n in some}))
    return with_standards(document, amounts=amounts, unit=unit or own.unit, carried=())


def add_sections(exploration: Exploration) -> None:
    """Make an ROI of each section, as of a laser's patterns, so that it can be a standard."""
    shapes: list[Shape] = []
    for name, box in exploration.image.sections.items():
        (top, left), (bottom, right) = corners_of(box)
        corners = (top, left), (top, right), (bottom, right), (bottom, left)
        shapes.append(Shape(name, rois.next_color([s.color for s in shapes]), "rectangle", corners))
    rois.add_shapes(exploration, shapes)


def use(exploration: Exploration, ion: str, keys: Sequence[str], is_used: bool) -> None:
    """Take some standards into one ion's curve, or leave them out."""
    pairs = [(ion, key) for key in keys]
    rest = [pair for pair in exploration.document.standards.left_out if pair not in pairs]
    change(exploration, left_out=tuple(rest + pairs * (not is_used)))


def quantify(exploration: Exploration, ion: str, is_on: bool) -> None:
    rest = [name for name in exploration.document.standards.plain if name != ion]
    change(exploration, plain=tuple(rest + [ion] * (not is_on)))


def _require_unit(own: Standards, unit: str | None, has_others: bool) -> None:
    if unit and has_others and plain_unit(unit) != plain_unit(own.unit):
        raise MassImageError(
            f"The other standards are in {own.unit}, not {unit}; give all in one unit."
        )
