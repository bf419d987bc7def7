"""Typed sums and ratios of ions: ``760.585 + 782.567``, ``184.07 / 369.35``."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

from napari_mspix.chemistry.targets import Target
from napari_mspix.chemistry.vocabulary import Vocabulary
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.mz.combination import Combination
from napari_mspix.model.mz.window import Window

#: Not the slash of m/z, +/- or a lipid's chains, and not the plus of ± or of a charge.
_OVER = re.compile(r" / (?![-−–])|(?<=[\d)])/(?=[\d(])(?!\d+:\d)")
_PLUS = re.compile(r" \+ (?![-/−–])|(?<=\d)\+(?=\d+[.,]\d|\d\d)")
_ADDUCT = r"\[\d*M[^\]]*\]\d?[-+−–]*"
_ADDUCTS = re.compile(rf"([^\[]+?|\[\d+[A-Z].*?) ?({_ADDUCT}(?:[ ,;+]*{_ADDUCT})+)(.*)")


@dataclass(frozen=True)
class Expression:
    """A sum of ions or named channels, over the sum of others if there are any."""

    terms: tuple[Target | str, ...]
    divisors: tuple[Target | str, ...] = ()

    @property
    def targets(self) -> list[Target]:
        return [part for part in (*self.terms, *self.divisors) if isinstance(part, Target)]

    def selection(self, window_of: Callable[[Target], Window]) -> Window | str | Combination:
        terms, divisors = (
            tuple(window_of(part) if isinstance(part, Target) else part for part in parts)
            for parts in (self.terms, self.divisors)
        )
        return Combination(terms, divisors) if len(terms) > 1 or divisors else terms[0]


def parse_expression(text: str, known: Vocabulary) -> Expression:
    """Read one ion, or a sum or ratio.

    A tolerance after the last ion serves all that have none.

    Examples
    --------
    >>> len(parse_expression("C42H82NO8P [M+H]+ [M+Na]+ / 369.35", Vocabulary()).terms)
    2
    """
    if known.named(text) == text:  # a channel's name may have any spacing
        return Expression((text,))
    text = " ".join(text.split())
    try:
        return Expression(_ions(text, known))
    except MassImageError:
        if not (_OVER.search(text) or _PLUS.search(text)):
            raise
    if len(sides := _OVER.split(text)) > 2:
        raise MassImageError(f"{text!r} has more than one /; a ratio is one sum over another.")
    sums = [_sum(re.sub(r"^\((.*)\)( ?[±+].*)?$", r"\1\2", side.strip()), known) for side in sides]
    last = sums[-1][-1]

    def sized(part: Target | str) -> Target | str:
        if isinstance(part, str) or isinstance(last, str) or part.has_tolerance:
            return part
        return replace(part, ppm=last.ppm, da=last.da)

    return Expression(*(tuple(map(sized, parts)) for parts in sums))


def _sum(text: str, known: Vocabulary) -> tuple[Target | str, ...]:
    try:
        return _ions(text, known)
    except MassImageError:
        return tuple(ion for part in _PLUS.split(text) for ion in _ions(part.strip(), known))


def _ions(text: str, known: Vocabulary) -> tuple[Target | str, ...]:
    """Return what a text without arithmetic names: one ion, or one for each of its adducts."""
    if (named := known.named(text)) is not None:
        return (named,)
    named = known.listed(text)
    try:
        if found := _ADDUCTS.fullmatch(text):
            adducts = re.findall(_ADDUCT, re.sub(r"(?<=[-+]) \+ ", " ", found[2]))
            return tuple(known.parse(f"{found[1]} {adduct}{found[3]}") for adduct in adducts)
        # As a formula, "Na+ + K+" would be sodium with an adduct.
        if not re.search(r"[-+] \+ ", text):
            return (known.parse(text),)
    except MassImageError:
        if named is None:
            raise
    if named is None:
        raise MassImageError(f"{text!r} is not one ion.")
    return (named,)
