"""What the names of two ions say of the isotopes whose ratio they measure."""

import re
from collections import Counter
from typing import NamedTuple

#: The ratios of the standards that δ is given against, by the isotopes' names.
_STANDARDS = {
    ("2H", "1H"): ("VSMOW", 0.00015576),
    ("13C", "12C"): ("VPDB", 0.011180),
    ("15N", "14N"): ("air", 0.0036765),
    ("17O", "16O"): ("VSMOW", 0.0003799),
    ("18O", "16O"): ("VSMOW", 0.0020052),
    ("34S", "32S"): ("VCDT", 0.0441626),
}
#: As in 12C 15N, 15N12C, [13C]N and 12C2. Digits before an element are its mass number.
_ATOM = re.compile(r" ?\[?(\d{1,3})?([A-Z][a-z]?)\]?(\d(?!\d*[A-Z]))?")
_AS_ICP = re.compile(r"([A-Z][a-z]?)(\d{2,3})")


class IsotopePair(NamedTuple):
    """The first ion is the second with one atom of `common` swapped for `rare`.

    Attributes
    ----------
    places
        How many atoms could be swapped. The ions' ratio is so many times the isotopes'.
    natural
        The ions' ratio in the `standard`.
    """

    rare: str
    common: str
    places: int
    standard: str
    natural: float


def isotope_pair(numerator: str, denominator: str) -> IsotopePair | None:
    """Return how two ions differ, if it is in one isotope of an element."""
    import molmass

    above, below = _atoms(numerator), _atoms(denominator)
    if ((above - below).total(), (below - above).total()) != (1, 1):
        return None
    ((element, rare),), ((other, common),) = above - below, below - above
    isotopes = molmass.ELEMENTS[element].isotopes
    if other != element or above[element, rare] > 1 or not {rare, common} <= set(isotopes):
        return None
    names, places = (f"{rare}{element}", f"{common}{element}"), below[element, common]
    usual = "natural abundance", isotopes[rare].abundance / isotopes[common].abundance
    standard, ratio = _STANDARDS.get(names, usual)
    return IsotopePair(*names, places, standard, places * ratio)


def _atoms(name: str) -> Counter[tuple[str, int]]:
    """Count each element and mass number, by default the usual; none if it is no formula."""
    import molmass

    text, atoms = name.strip().rstrip("+-−⁺⁻"), Counter[tuple[str, int]]()
    text = found[2] + found[1] if (found := _AS_ICP.fullmatch(text)) else text
    parts = list(_ATOM.finditer(text))
    if "".join(part[0] for part in parts) != text:
        return atoms
    for mass, symbol, count in (part.groups() for part in parts):
        if symbol not in molmass.ELEMENTS:
            return Counter()
        atoms[symbol, int(mass or molmass.ELEMENTS[symbol].nominalmass)] += int(count or 1)
    return atoms
