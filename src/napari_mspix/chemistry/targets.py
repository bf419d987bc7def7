"""Ions to look for, as people type them."""

import math
import re
from dataclasses import dataclass, replace

from napari_mspix.chemistry.formulas import as_isotope, ion_mz, plain_ion
from napari_mspix.chemistry.lipids import lipid_and_adduct, lipid_formula, split_lipid
from napari_mspix.model.arguments import checked
from napari_mspix.model.errors import MassImageError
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
    """

    mz: float
    name: str = ""
    formula: str | None = None
    adduct: str | None = None
    ppm: float | None = None
    da: float | None = None
    span: Window | None = None

    @property
    def has_tolerance(self) -> bool:
        """Whether it has a width of its own: `ppm`, `da` or `span`."""
        return (self.ppm, self.da, self.span) != (None, None, None)

    @property
    def label(self) -> str:
        """Its name, or else its formula, or else its m/z."""
        return self.name or self._ion or f"{self.mz:.10g}"

    def window(self, *, ppm: float | None = None, da: float | None = None) -> Window:
        """Return its window; `ppm` or `da` applies only if it has no tolerance of its own."""
        if self.has_tolerance:
            return self.span or Window.around(self.mz, ppm=self.ppm, da=self.da)
        return Window.around(self.mz, ppm=ppm, da=da)

    def __str__(self) -> str:
        if self.span is not None:
            return f"{self.span.low:.10g} to {self.span.high:.10g}"
        text = f"{self._ion} = {self.mz:.4f}" if self.formula else f"{self.mz:.10g}"
        if self.ppm is not None:
            return f"{text} ± {self.ppm:g} ppm"
        return text if self.da is None else f"{text} ± {self.da:g} Da"

    @property
    def _ion(self) -> str:
        return " ".join(part for part in (self.formula, self.adduct) if self.formula and part)


@checked
def parse_mz(text: str, *, adduct: str | None = None) -> Target:
    """Read an m/z, a range, a formula or a lipid's name, with or without a tolerance.

    A comma is a decimal comma unless a point follows, and a tolerance without a unit is in Da.
    `adduct` is for a formula that has neither an adduct nor a charge. A lipid is otherwise
    ``[M+H]+``.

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
