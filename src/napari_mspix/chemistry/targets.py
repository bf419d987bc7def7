"""Ions to look for, as people type them."""

import math
import re
from dataclasses import dataclass, field, replace

from napari_mspix.chemistry.formulas import as_isotope, ion_atoms, ion_mz, plain_ion
from napari_mspix.chemistry.lipids import lipid_and_adduct, lipid_formula, split_lipid
from napari_mspix.model.arguments import checked
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.mz.mobility import MobilityRange, describe_mobility, mobility_of
from napari_mspix.model.mz.window import Window

_MAX_LENGTH = 500
_NUMBER = r"(?:\d{1,3}(?:,\d{3})+\.\d+|\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d{1,3})?"
_PLUS_MINUS = r"(?:±|\+ ?/? ?[-−–])"
_TOLERANCE = re.compile(rf"{_PLUS_MINUS}? ?({_NUMBER}) ?(ppm|mda|mmu|da|u|amu|th|m/?z)?", re.I)
_WITH_TOLERANCE = (
    re.compile(rf"(.+?)[ ,;]*\(?{_PLUS_MINUS} ?([\d.,][^()]*)\)?"),
    re.compile(rf"(.+?)[,;]? \(?({_NUMBER} ?(?:ppm|mda|mmu|da))\)?", re.I),
)
_MZ = re.compile(
    rf"(?:m/?z ?[=:]? ?)?({_NUMBER})(?: ?(?:[-−–—:]|\.\.|to) ?({_NUMBER}))?"
    r"(?: ?(?:da|amu|m/z)| (?-i:u|Th))?",  # 238U and 232Th are isotopes
    re.I,
)
_WITH_MOBILITY = re.compile(r"(.+?)[ ,;]*((?<=[ ,;])(?:1/K[0₀o]|CCS)|@) ?[=:]? ?([\d.].*)", re.I)
_MOBILITY = re.compile(
    rf"({_NUMBER})(?: ?(?:[-−–—:]|\.\.|to) ?({_NUMBER})| ?{_PLUS_MINUS} ?({_NUMBER}) ?(%)?)?"
    r"(?: ?(?:Å²|Å2|A2|V[· ]?s/cm[2²]))?"
)
_LOWEST_MOBILITY, _HIGHEST_MOBILITY = 0.05, 20
_ENCLOSED = re.compile(r"\[([^-+]+)([-+].+\][-+\d]+)")
_ADDUCT = re.compile(
    r"(.+?)[ ,;]*([\[(] ?\d*M(?![a-z]).*| \d*M(?![a-z]).*|(?<=[\w)\]]) ?[+-] ?\d*[A-Z].*)"
)


@checked
@dataclass(frozen=True)
class Target:
    """An ion to look for. It has at most one of `ppm`, `da` and `span`.

    Attributes
    ----------
    formula, adduct
        What `ion_mz` and `isotope_pattern` take, if the ion was given that way.
    ppm, da
        Its own tolerance, as a half-width.
    span
        The range that was given instead of a centre.
    mobility
        A range of 1/K0; or else one value, which takes the range of the peak that lies there.
    """

    mz: float
    name: str = ""
    formula: str | None = None
    adduct: str | None = None
    ppm: float | None = None
    da: float | None = None
    span: Window | None = None
    mobility: MobilityRange | float | None = field(default=None, kw_only=True)

    @property
    def has_tolerance(self) -> bool:
        """Whether it has a width of its own: `ppm`, `da` or `span`."""
        return (self.ppm, self.da, self.span) != (None, None, None)

    @property
    def label(self) -> str:
        """Its name, or else its formula, or else its m/z."""
        return self.name or (self._ion or f"{self.mz:.10g}") + describe_mobility(self.mobility)

    def window(self, *, ppm: float | None = None, da: float | None = None) -> Window:
        """Return its window; `ppm` or `da` applies only if it has no tolerance of its own."""
        if self.has_tolerance:
            ppm, da = self.ppm, self.da
        window = self.span or Window.around(self.mz, ppm=ppm, da=da)
        return replace(window, mobility=own) if isinstance(own := self.mobility, tuple) else window

    def __str__(self) -> str:
        text = f"{self._ion} = {self.mz:.4f}" if self.formula else f"{self.mz:.10g}"
        if self.span is not None:
            text = f"{self.span.low:.10g} to {self.span.high:.10g}"
        elif self.ppm is not None:
            text += f" ± {self.ppm:g} ppm"
        elif self.da is not None:
            text += f" ± {self.da:g} Da"
        return text + describe_mobility(self.mobility)

    @property
    def _ion(self) -> str:
        return " ".join(part for part in (self.formula, self.adduct) if self.formula and part)


@checked
def parse_mz(text: str, *, adduct: str | None = None) -> Target:
    """Read an m/z, a range, a formula or a lipid's name, with or without a tolerance.

    A comma is a decimal comma unless a point follows, and a tolerance without a unit is in Da.
    `adduct` is for a formula that has neither an adduct nor a charge. A lipid is otherwise
    ``[M+H]+``. A mobility comes last, as in ``1/K0 1.38-1.42`` or ``CCS 285 ± 1%``.

    Examples
    --------
    >>> print(parse_mz("760,585 +- 10ppm"))
    760.585 ± 10 ppm
    >>> print(parse_mz("C42H82NO8P M+H"))
    C42H82NO8P [M+H]+ = 760.5851
    >>> print(parse_mz("PC 34:1 [M+K]+"))
    C42H82NO8P [M+K]+ = 798.5410
    """
    return read_target(text, adduct, "[M+H]+")


def read_target(text: str, adduct: str | None, lipid_adduct: str) -> Target:
    """Do `parse_mz`, with another adduct for a lipid that has none."""
    text = " ".join(text.split())
    if not 0 < len(text) <= _MAX_LENGTH:
        raise MassImageError("Give an m/z such as 760.585 ± 10 ppm, a range, or a formula.")
    if found := _WITH_MOBILITY.fullmatch(text):
        if _WITH_MOBILITY.fullmatch(found[1]):
            raise MassImageError(f"{text!r} has two mobilities.")
        target = read_target(found[1], adduct, lipid_adduct)
        target = with_mobility(target, found[3], is_ccs=found[2].lower() == "ccs")
        return replace(
            target, name=target.name and target.name + describe_mobility(target.mobility)
        )
    if split_lipid(text):
        adduct = adduct or lipid_adduct
    for pattern in _WITH_TOLERANCE:
        if found := pattern.fullmatch(text):
            return with_tolerance(_parse_ion(found[1], adduct), found[2], "da")
    return _parse_ion(text, adduct)


def formula_target(formula: str, adduct: str | None) -> Target:
    """Return the target of what `ion_mz` takes, or of a lipid's name."""
    if lipid := lipid_formula(formula):
        target = formula_target(lipid, adduct)
        return replace(target, name=f"{formula} {target.adduct}")
    formula, adduct = plain_ion(formula, adduct)
    return Target(ion_mz(formula, adduct), formula=formula, adduct=adduct)


def with_tolerance(target: Target, text: str, unit: str) -> Target:
    """Return `target` with a tolerance such as ``"±5 ppm"``; a bare number is in `unit`."""
    found = _TOLERANCE.fullmatch(" ".join(text.split()))
    if found is None:
        raise MassImageError(f"{text!r} is not a tolerance; write one like 10 ppm or 0.1 Da.")
    if target.span is not None:
        raise MassImageError(f"The range {target} cannot have a tolerance too.")
    size, unit = _number(found[1]), (found[2] or unit).lower()
    if unit == "ppm":
        return replace(target, ppm=size, da=None)
    return replace(target, ppm=None, da=size / 1000 if unit in ("mda", "mmu") else size)


def with_mobility(target: Target, text: str, is_ccs: bool, charge: int = 1) -> Target:
    """Return `target` with a 1/K0 or a cross-section: one value, a range, or a value ± another.

    `charge` is for a target without a formula.
    """
    if (found := _MOBILITY.fullmatch(" ".join(text.split()))) is None:
        examples = "285, 282-288 or 285 ± 1%" if is_ccs else "1.4, 1.38-1.42 or 1.4 ± 0.02"
        order = " A tolerance in m/z comes before it." * bool(re.search("(?i)ppm|da", text))
        raise MassImageError(
            f"{text!r} is no {'CCS' if is_ccs else '1/K0'}; write {examples}.{order}"
        )
    values = [_number(number) for number in found.groups()[:2] if number]
    if found[3]:
        half = _number(found[3]) * (values[0] / 100 if found[4] else 1)
        values = [values[0] - half, values[0] + half]
    if is_ccs and target.mz > 0:
        charge = ion_atoms(target.formula, target.adduct)[1] if target.formula else charge
        values = [mobility_of(value, target.mz, charge or 1) for value in values]
    if not _LOWEST_MOBILITY < max(values) < _HIGHEST_MOBILITY:
        what = "CCS of this ion, in Å²" if is_ccs else "1/K0, which is usually from 0.4 to 2.5"
        raise MassImageError(f"{text} is no {what}.")
    low, *high = sorted(float(f"{value:.12g}") for value in values)
    return replace(target, mobility=(low, high[0]) if high else low)


def _parse_ion(text: str, adduct: str | None) -> Target:
    if found := _MZ.fullmatch(text):
        if found[2] is None:
            return Target(_number(found[1]))
        span = Window(*sorted((_number(found[1]), _number(found[2]))))
        return Target(span.center, span=span)
    if lipid := lipid_and_adduct(text):
        return formula_target(lipid[0], lipid[1] or adduct)
    if not re.search("[A-Z]", text):
        raise MassImageError(f"{text!r} is neither an m/z, a range nor a formula such as Na+.")
    if found := _ENCLOSED.fullmatch(text):
        text, adduct = found[1], f"[M{found[2]}"
    elif found := _ADDUCT.fullmatch(text):
        text, adduct = found[1], found[2]
    elif re.search(r"[-+−–⁺⁻]", text):
        adduct = None
    elif not adduct:
        text = as_isotope(text)
    return formula_target(text, adduct)


def _number(text: str) -> float:
    number = float(text.replace(",", "" if "." in text else "."))
    if not math.isfinite(number):
        raise MassImageError(f"{text} is too large.")
    return number
