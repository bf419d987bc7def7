"""Sums and ratios of ions."""

from collections.abc import Callable
from dataclasses import dataclass, field

from napari_mspix.model.errors import MassImageError
from napari_mspix.model.mz.window import Window


@dataclass(frozen=True)
class Combination:
    """The sum of some windows or named channels, over the sum of others if there are any.

    A point that lies in two of a sum's windows counts once. A ratio is NaN where its divisor is
    zero, and normalising does not change it.
    """

    terms: tuple[Window | str, ...]
    divisors: tuple[Window | str, ...] = ()
    #: What was typed for it. That only labels it.
    text: str = field(default="", compare=False)

    def __post_init__(self) -> None:
        if not self.terms:
            raise MassImageError("A sum of ions needs one or more of them.")

    def with_windows(self, change: Callable[[Window], Window]) -> "Combination":
        terms, divisors = (
            tuple(change(part) if isinstance(part, Window) else part for part in parts)
            for parts in (self.terms, self.divisors)
        )
        return Combination(terms, divisors, self.text)

    def __str__(self) -> str:
        def added(terms: tuple[Window | str, ...]) -> str:
            text = " + ".join(map(str, terms))
            return f"({text})" if self.divisors and len(terms) > 1 else text

        return " / ".join(added(terms) for terms in (self.terms, self.divisors) if terms)


def first_term(shown: Window | str | Combination) -> Window | str:
    return shown.terms[0] if isinstance(shown, Combination) else shown


def parts_of(shown: Window | str | Combination) -> tuple[Window | str, ...]:
    """Return every window or channel that is read for an ion."""
    return (*shown.terms, *shown.divisors) if isinstance(shown, Combination) else (shown,)


def is_ratio(shown: object) -> bool:
    return isinstance(shown, Combination) and bool(shown.divisors)
