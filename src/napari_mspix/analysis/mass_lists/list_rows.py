"""The ions that one row of a mass list names. Nothing is guessed that the row may contradict."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace

from napari_mspix.analysis.mass_lists.columns import MAX_MZ, SAME_MASS, ListColumns, cell_text
from napari_mspix.analysis.mass_lists.headings import OFTEN_NEUTRAL, split_adduct, tag_mass
from napari_mspix.chemistry.formulas import adduct_mz, neutral_mass, plain_ion
from napari_mspix.chemistry.lipids import split_lipid
from napari_mspix.chemistry.targets import (
    Target,
    formula_target,
    parse_mz,
    read_target,
    with_mobility,
    with_tolerance,
)
from napari_mspix.formats.shared.tables import Row, Table, is_number
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.mz.window import Window

#: An average mass exceeds the monoisotopic by less than this share, beside any rounding.
_AVERAGE_EXCESS = 1.5e-3
#: A tag's window holds both a cytometer's channel, at the whole mass, and the isotope's own peak.
_TAG_DA = 0.3
#: What a column of losses, labels or isotopes says of an ion that has none.
_UNCHANGED = ("", "0", "m", "m0", "m+0", "no", "false", "monoisotopic", "c12 parent")


@dataclass
class ListRow:
    """A row with its columns. `default` is the adduct for a formula that is given none.

    Attributes
    ----------
    guessed_ppm
        Set once a tolerance without a unit has been taken for ppm.
    doubt
        Why its ion may not be the one that was meant, if there is a reason.
    """

    table: Table
    row: Row
    columns: ListColumns
    default: str | None
    lipid_adduct: str
    guessed_ppm: bool = False
    doubt: str = ""

    def targets(self) -> list[Target]:
        """Return the row's ion, or one for each adduct that has a column; none if it has none."""
        try:
            if any(self.columns.headings[n].unit == "kda" for n in self.columns.all("mz", "mass")):
                raise MassImageError("its masses are in kDa; give m/z values")
            name, found = self._text("name"), self._ions()
            if len(self.columns.used("mz")) > 1:
                found = [(replace(t, name=name and f"{name} {a}"), a) for t, a in found]
            return [self._mobile(self._sized(replace(t, name=t.name or name)), a) for t, a in found]
        except MassImageError as error:
            if str(error).startswith(f"{self.table.name}, line"):
                raise
            raise self.table.error(self.row.line, str(error).rstrip(".")) from None

    def rival(self, target: Target) -> int | None:
        """Return a column of m/z that was not read, and says otherwise."""
        for number in set(self.columns.all("mz")) - set(self.columns.used("mz")):
            with suppress(MassImageError):
                if abs(self._number(self.row.cell(number)) - target.mz) > SAME_MASS:
                    return number
        return None

    def _text(self, role: str) -> str:
        return self.columns.text(self.row, role)

    def _number(self, text: str) -> float:
        if (number := self.table.number(text, self.row.line, MAX_MZ)) <= 0:
            raise MassImageError("an m/z must be above zero")
        return number

    def _ions(self) -> list[tuple[Target, str]]:
        headings, columns = self.columns.headings, self.columns.used("mz")
        stated = self._text("adduct") or next(
            (headings[n].adduct for n in self.columns.all("formula", "neutral")), ""
        )
        stated = stated or split_adduct(self._text("name"))[1]
        cells = [(cell_text(self.row, n), headings[n].adduct or stated) for n in columns]
        if any(text for text, _ in cells):
            return [(self._given(text, adduct), adduct) for text, adduct in cells if text]
        found = [(self._derived(adduct), adduct) for _, adduct in cells or [("", stated)]]
        return [(target, adduct) for target, adduct in found if target is not None]

    def _given(self, text: str, adduct: str) -> Target:
        if not is_number(text):
            return self._checked(
                read_target(text, adduct or self.default, self.lipid_adduct), text, adduct
            )
        given = Target(self._number(text))
        with suppress(MassImageError):  # beside an m/z, a formula is only a note
            known = self._of_formula(adduct)
            if abs(known.mz - given.mz) < 0.5:
                return replace(given, formula=known.formula, adduct=known.adduct)
        return given

    def _derived(self, adduct: str) -> Target | None:
        """Return the ion of a row that has no m/z."""
        formula, mass, neutral = map(self._text, ("formula", "mass", "neutral"))
        if formula:
            target = self._checked(self._of_formula(adduct), formula, adduct)
            if is_number(mass) and target.formula:
                self._check_mass(mass, target)
            return target
        if neutral:
            if not (adduct := adduct or self.default or ""):
                raise MassImageError("a neutral mass needs an adduct; add a column of them")
            self._check_unread()
            return Target(adduct_mz(self._number(neutral), adduct))
        if mass:
            is_often_neutral = (
                self.columns.headings[self.columns.used("mass")[0]].rank == OFTEN_NEUTRAL
            )
            adduct = adduct or (self.default or "" if is_often_neutral else "")
            if adduct or re.search("[2-9]", self._text("charge")):
                raise MassImageError(
                    "a mass with an adduct or a charge may be neutral; "
                    'head it "m/z" or "neutral mass"'
                )
            if is_often_neutral:
                self.doubt = 'its masses were taken for m/z; if neutral, head them "neutral mass"'
            return self._given(mass, "")
        if (span := self._span()) is not None:
            return Target(span.center)
        if tag := self._text("tag"):
            if (nominal := tag_mass(tag)) is None:
                raise MassImageError(f"{tag[:40]!r} is no metal tag, such as Er170")
            return Target(float(nominal), self._text("name") or tag, da=_TAG_DA)
        return self._lipid(adduct)

    def _lipid(self, adduct: str) -> Target | None:
        """Return the ion that a shorthand name stands for, in a list that has nothing better."""
        name = self._text("name")
        if self.columns.all("mz", "mass", "neutral", "formula") or not split_lipid(name):
            return None
        stated = self._text("charge")
        usual = {"n": "[M-H]-", "-": "[M-H]-", "p": "[M+H]+", "+": "[M+H]+"}.get(stated[:1].lower())
        if not (adduct or self.default or usual or re.search(r"[-+−–][A-Z]", name)):
            self.doubt = f"lipids without an adduct were taken as {self.lipid_adduct}"
        target = read_target(name, adduct or self.default, usual or self.lipid_adduct)
        self._check_unread()
        _check_charge(target, stated)
        return target

    def _of_formula(self, adduct: str) -> Target:
        formula = self._text("formula")
        if adduct and not split_adduct(formula)[1]:
            return formula_target(formula, adduct)
        return read_target(formula, self.default, self.lipid_adduct)

    def _checked(self, target: Target, text: str, adduct: str) -> Target:
        """Refuse a formula's ion if it is a guess that some column could settle."""
        if target.formula is None:
            return target
        self._check_unread()
        is_bare = not (adduct or self.default or re.search("[-+−–⁺⁻]", text))
        is_fallback = text == self._text("formula") and self.columns.all("mz")
        if is_bare and (is_fallback or self.columns.all("adduct")):
            raise MassImageError(f"{text} has neither an adduct nor an m/z; fill one in")
        _check_charge(target, self._text("charge"))
        is_molecule = self.columns.all("mass", "neutral") or split_lipid(self._text("name"))
        if is_bare and is_molecule:
            self.doubt = "its formulas were taken as [M]+; if they are neutral, give an adduct"
        return target

    def _check_unread(self) -> None:
        for number in self.columns.all("unclear ion"):
            if cell_text(self.row, number).lower() not in _UNCHANGED:
                raise MassImageError(
                    f"the column {self.columns.titles[number]!r} may change the ion; give its "
                    "m/z, or say that the column is to be left out"
                )

    def _check_mass(self, text: str, target: Target) -> None:
        assert target.formula is not None
        mass, neutral = self._number(text), neutral_mass(target.formula)
        slack = max(SAME_MASS, 10.0 ** -len(re.sub(r"^[^.,]*[.,]?", "", text)))
        is_average = -slack < mass - neutral < slack + _AVERAGE_EXCESS * neutral
        is_plain = target.adduct != "[M]+" or mass - neutral < 0.9  # or it may be protonated
        if not (is_average and is_plain) and abs(mass - target.mz) > slack:
            raise MassImageError(f"the mass {text} is not that of {target.label}")

    def _span(self) -> Window | None:
        low, high, both = map(self._text, ("low", "high", "range"))
        if both:
            if (span := parse_mz(both).span) is None:
                raise MassImageError(f"{both!r} is not a range, such as 760.5-760.7")
            return span
        if is_number(low) and is_number(high):
            return Window(self._number(low), self._number(high))
        return None

    def _sized(self, target: Target) -> Target:
        """Give an ion its row's range or tolerance."""
        if (span := self._span()) is not None:
            # Beside an m/z, "min" and "max" may be intensities, and "start" and "end" times.
            is_alone = target.mz == span.center
            if not is_alone and (target.mz not in span or span.high > 2 * span.low):
                raise MassImageError(
                    f"{span.low:.10g} to {span.high:.10g} is no range of m/z round "
                    f"{target.mz:.10g}; rename or remove those two columns"
                )
            return replace(target, ppm=None, da=None, span=span)
        filled = [n for n in self.columns.all("tolerance", "width") if cell_text(self.row, n)]
        if target.span is not None or not filled:
            return target
        first, *others = (self._with_width(target, number) for number in filled)
        for number, other in zip(filled[1:], others, strict=True):
            if abs(other.window().half_width - (half := first.window().half_width)) > 0.1 * half:
                titles = " and ".join(repr(self.columns.titles[n]) for n in (filled[0], number))
                raise MassImageError(f"the columns {titles} give different widths; keep one")
        return first

    def _mobile(self, target: Target, adduct: str) -> Target:
        """Give an ion its row's 1/K0 or CCS. Few images have use for one, so none is refused."""
        stated, headings = re.search("[2-9]", self._text("charge")), self.columns.headings
        charge, adduct = int(stated[0]) if stated else 1, target.adduct or adduct
        numbers = self.columns.used("mobility") + self.columns.used("ccs")
        numbers = [number for number in numbers if cell_text(self.row, number).strip("0.,")]
        if not adduct and len(numbers) == 1:
            adduct = headings[numbers[0]].adduct
        elif not adduct and numbers:
            self.doubt = "it has a mobility for each adduct, but no column of adducts to choose by"
        with suppress(MassImageError):
            adduct = adduct and plain_ion("C", adduct)[1]
            charge = int(adduct.rpartition("]")[2][:-1] or 1) if adduct else charge
        for number in numbers:
            heading, text = headings[number], cell_text(self.row, number)
            if heading.adduct in ("", adduct):
                try:
                    return with_mobility(target, text, heading.role == "ccs", charge)
                except MassImageError:
                    title = self.columns.titles[number]
                    self.doubt = f"{text[:40]!r} in its column {title!r} is of no use as a mobility"
        return target

    def _with_width(self, target: Target, number: int) -> Target:
        text, (role, _, unit, _) = cell_text(self.row, number), self.columns.headings[number]
        is_half = role == "tolerance" or text.startswith(("±", "+/-", "+-"))
        if is_number(text):
            size = self.table.number(text, self.row.line, 1e3)
            self.guessed_ppm |= unit is None and size > 1
            text, unit = repr(size), unit or ("ppm" if size > 1 else "da")
        sized = with_tolerance(target, text, unit or "da")
        if is_half:
            return sized
        return replace(sized, ppm=sized.ppm and sized.ppm / 2, da=sized.da and sized.da / 2)


def _check_charge(target: Target, stated: str) -> None:
    """Refuse an ion that its row's charge or polarity contradicts."""
    found = re.fullmatch(r"(pos|neg)\w*|([-−+]?)([1-9]?)([-−+]?)", stated.lower())
    if not (stated and found and target.adduct):
        return
    size, sign = target.adduct.rpartition("]")[2][:-1] or "1", target.adduct[-1]
    is_negative = found[1] == "neg" or "-" in stated or "−" in stated
    is_signed = bool(found[1] or found[2] or found[4])
    if (is_signed and is_negative != (sign == "-")) or (found[3] or size) != size:
        raise MassImageError(
            f"the charge {stated!r} does not suit {target.label}; add a column of adducts that do"
        )
