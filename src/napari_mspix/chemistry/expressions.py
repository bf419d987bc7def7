"""Typed sums and ratios of ions: ``760.585 + 782.567``, ``184.07 / 369.35``."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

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

_Read: TypeAlias = Callable[[str], tuple[Target | str, ...]]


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


class _Term(NamedTuple):
    text: str
    ion: Target | str


def parse_expression(
    text: str, known: Vocabulary, has_channel: Callable[[Target], bool] | None = None
) -> Expression:
    """Read one ion, or a sum or ratio.

    A tolerance after the last ion serves all that have none. A part of a name counts where the
    text reads in no other way, or as a formula without a channel: see `Vocabulary.instead_of`.

    Examples
    --------
    >>> len(parse_expression("C42H82NO8P [M+H]+ [M+Na]+ / 369.35", Vocabulary()).terms)
    2
    """
    if known.named(text) == text:  # a channel's name may have any spacing
        return Expression((text,))
    text = " ".join(text.split())
    try:
        sums = _ratio(text, lambda part: _ions(part, known))
    except MassImageError:
        sums = _ratio(text, lambda part: _ions_or_part(part, known))
    last = sums[-1][-1].ion

    def meant(term: _Term) -> list[Target | str]:
        if isinstance(ion := term.ion, str) or ion.has_tolerance:
            return [ion]
        if not isinstance(last, str):
            ion = replace(ion, ppm=last.ppm, da=last.da)
        if not ion.formula or term.ion in known.rows:
            return [ion]
        # Even "CD8 + PD-1" reads as one formula, with an adduct and a charge.
        for parts in ([term.text], _PLUS.split(term.text)):
            found = [known.instead_of(part, ion, has_channel) for part in parts]
            if None not in found:
                return list(filter(None, found))
        return [ion]

    return Expression(*(tuple(ion for term in terms for ion in meant(term)) for terms in sums))


def _ratio(text: str, read: _Read) -> list[list[_Term]]:
    """Return the terms above the line, and those below it if there is one."""
    try:
        return [_terms(text, read)]
    except MassImageError:
        if not (_OVER.search(text) or _PLUS.search(text)):
            raise
    if len(sides := _OVER.split(text)) > 2:
        raise MassImageError(f"{text!r} has more than one /; a ratio is one sum over another.")
    return [_sum(re.sub(r"^\((.*)\)( ?[±+].*)?$", r"\1\2", side.strip()), read) for side in sides]


def _sum(text: str, read: _Read) -> list[_Term]:
    try:
        return _terms(text, read)
    except MassImageError:
        return [term for part in _PLUS.split(text) for term in _terms(part.strip(), read)]


def _terms(text: str, read: _Read) -> list[_Term]:
    return [_Term(text, ion) for ion in read(text)]


def _ions_or_part(text: str, known: Vocabulary) -> tuple[Target | str, ...]:
    try:
        return _ions(text, known)
    except MassImageError:
        if (found := known.by_part(text)) is None:
            raise
    return (found,)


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
