"""The m/z and isotope pattern of an ion, from its formula and adduct."""

import functools
import re
import unicodedata
from collections import Counter

import numpy as np

from napari_mspix.model.arguments import checked
from napari_mspix.model.errors import MassImageError
from napari_mspix.model.mz.spectrum import Spectrum

_MAX_ATOMS = 20_000
_MAX_LENGTH = 500
#: What adduct tables call solvents and acids.
_ABBREVIATIONS = {
    "ACN": "C2H3N",
    "AcO": "C2H3O2",
    "DMSO": "C2H6OS",
    "FA": "CH2O2",
    "HAc": "C2H4O2",
    "Hac": "C2H4O2",
    "IsoProp": "C3H8O",
    "MeOH": "CH4O",
    "OAc": "C2H3O2",
    "TFA": "C2HF3O2",
}
#: The charge that each of these brings, for an adduct that is written without one.
_CARRIERS = {
    **dict.fromkeys(("H", "Li", "Na", "K", "Rb", "Cs", "Ag", "NH4"), 1),
    **dict.fromkeys(("F", "Cl", "Br", "I", "OH", "NO3", "HCOO", "CH3COO", "OAc", "AcO"), -1),
}
_RAISED_CHARGE = re.compile("[⁰¹²³⁴-⁹]*[⁺⁻]")
_SIGNS = str.maketrans({**dict.fromkeys("−–—‐‑", "-"), **dict.fromkeys("•·∙˙*", ".")})
# Digits before the sign are a count, as in Au3+, unless a bracket or a caret sets them apart.
_CHARGE = re.compile(
    r"(?:(?:[\^_]|(?<=\]))(?P<before>\d{1,3})?|\^?)\.?(?P<signs>\++|-+)(?P<after>\d{1,3})?\.?$"
)
# In M+2H2+, the last digit is the charge that the protons bring.
_MULTIPLE = re.compile(r"([+-]([2-9])(?:H|Li|Na|K|NH4|Cl))\2(?=[+-]$)")
_TERM = re.compile(r"([+-])(\d{0,3})([^+-]+)")


@checked
def ion_mz(formula: str, adduct: str | None = None) -> float:
    """Return an ion's monoisotopic m/z, which allows for the mass of its electrons.

    Parameters
    ----------
    formula
        A molecule, or an ion such as ``"Na+"``, ``"[SO4]2-"`` or ``"[13C]H3+"``. Each element
        is its most abundant isotope unless one is named.
    adduct
        Such as ``"[M+H]+"``, ``"[2M+Na]+"``, ``"[M-2H]2-"`` or ``"M+NH4"``. Without one, the
        formula keeps its own charge, or is taken as ``"[M]+"`` if it has none.

    Examples
    --------
    >>> round(ion_mz("C42H82NO8P", "[M+H]+"), 4)
    760.5851
    """
    import molmass

    atoms, charge = _ion(formula, adduct)
    mass = molmass.Formula(atoms, parse_groups=False, parse_oligos=False).monoisotopic_mass
    return float(mass - charge * molmass.ELECTRON.mass) / abs(charge)


@checked
def isotope_pattern(
    formula: str, adduct: str | None = None, *, min_height: float = 1e-3
) -> Spectrum:
    """Return an ion's isotope peaks, one for each nominal mass, with the tallest at 1.

    Examples
    --------
    >>> isotope_pattern("Cl-").intensity.round(2).tolist()
    [1.0, 0.32]
    """
    import molmass

    atoms, charge = _ion(formula, adduct)
    neutral = molmass.Formula(atoms, parse_groups=False, parse_oligos=False)
    peaks = sorted((p.mass, p.fraction) for p in neutral.spectrum(min_fraction=1e-12).values())
    masses, fractions = np.array(peaks).T
    heights = fractions / fractions.max()
    mz = (masses - charge * molmass.ELECTRON.mass) / abs(charge)
    return Spectrum(mz[heights >= min_height], heights[heights >= min_height])


def neutral_mass(formula: str) -> float:
    """Return the monoisotopic mass of a formula's atoms, whatever charge it is written with."""
    body = plain_ion(formula)[0]
    return (ion_mz(body, "[M]+") + ion_mz(body, "[M]-")) / 2


def adduct_mz(mass: float, adduct: str) -> float:
    """Return the m/z of an adduct of a molecule of which only the neutral mass is known."""
    # The m/z is a line in the mass, so two molecules with atoms to lose are enough to draw it.
    light, heavy = "C99H99N9O99P9S9", "C199H99N9O99P9S9"
    slope = (ion_mz(heavy, adduct) - ion_mz(light, adduct)) / 1200
    return ion_mz(light, adduct) + slope * (mass - neutral_mass(light))


def plain_ion(formula: str, adduct: str | None = None) -> tuple[str, str]:
    """Return a formula without its charge, and the adduct in full, as in ``"[M+H]+"``."""
    body, charge = _split_charge(_tidy(formula))
    if adduct is not None and adduct.strip():
        terms, charge = _read_adduct(adduct)
    else:
        terms, charge = "M", charge or 1
    size = abs(charge) if abs(charge) > 1 else ""
    return body, f"[{terms}]{size}{'+' if charge > 0 else '-'}"


def as_isotope(text: str) -> str:
    """Turn a natural isotope as ICP-MS names it, ``"Fe56"``, into a formula; leave other text."""
    import molmass

    found = re.fullmatch(r"([A-Z][a-z]?)([0-9]{1,3})", text)
    if found is None or found[1] == "H" or found[1] not in molmass.ELEMENTS:
        return text
    return found[2] + found[1] if int(found[2]) in molmass.ELEMENTS[found[1]].isotopes else text


def ion_atoms(formula: str, adduct: str | None) -> tuple[dict[str, int], int]:
    """Return how many an ion has of each element or named isotope, and its charge."""
    body, adduct = plain_ion(formula, adduct)
    terms, charge = _read_adduct(adduct)
    atoms: Counter[str] = Counter()
    for sign, times, part in _TERM.findall(f"+{terms}"):
        text = body if part == "M" else _ABBREVIATIONS.get(part, part)
        for symbol, count in _atoms(text).items():
            atoms[symbol] += int(f"{sign}{times or 1}") * count
    if min(atoms.values()) < 0 or not atoms.total():
        raise MassImageError(f"{adduct} takes away more atoms than {body} can lose.")
    if atoms.total() > _MAX_ATOMS:
        raise MassImageError(f"{body} has more than {_MAX_ATOMS:,} atoms.")
    return +atoms, charge


def _ion(formula: str, adduct: str | None) -> tuple[str, int]:
    atoms, charge = ion_atoms(formula, adduct)
    return "".join(f"[{symbol}]{count}" for symbol, count in atoms.items()), charge


@functools.lru_cache(maxsize=64)
def _atoms(formula: str) -> dict[str, int]:
    import molmass

    try:
        parsed = molmass.Formula(
            formula,
            parse_groups=False,
            parse_oligos=False,
            parse_fractions=False,
            parse_arithmetic=False,
            allow_empty=False,
        )
        if parsed.charge:
            raise ValueError("a charge in the wrong place")
        return {symbol: item.count for symbol, item in parsed.composition().items()}
    except (molmass.FormulaError, ValueError, LookupError, ArithmeticError) as error:
        cause = str(error).partition("\n")[0]
        raise MassImageError(f"{formula!r} is not a chemical formula ({cause}).") from None


def _read_adduct(adduct: str) -> tuple[str, int]:
    """Return an adduct's terms, such as ``"2M+Na"``, and its charge."""
    terms, charge = _split_charge(_MULTIPLE.sub(r"\1^\2", _tidy(adduct)))
    if terms.startswith("(") and terms.endswith(")"):
        terms = terms[1:-1]
    if charge > 0:
        terms = re.sub(r"^(\d*M)(?=(H|Na|K|NH4)$)", r"\1+", terms)  # MH+
    if terms.startswith(("+", "-")):
        terms = f"M{terms}"
    elif terms in _CARRIERS and charge in (0, _CARRIERS[terms]):
        terms = f"M+{terms}"
    parts = _TERM.findall(f"+{terms}")
    if not re.fullmatch(r"\d{0,3}M([+-][^+-]+)*", terms):
        raise MassImageError(f"{adduct!r} is not an adduct; write one like [M+H]+ or [M-2H]2-.")
    charge = charge or sum(int(f"{s}{n or 1}") * _CARRIERS.get(part, 0) for s, n, part in parts)
    if not charge:
        raise MassImageError(f"The adduct {adduct!r} needs a charge, as in [{terms}]+.")
    return terms, charge


def _split_charge(text: str) -> tuple[str, int]:
    charge = 0
    if found := _CHARGE.search(text):
        size = int(found["before"] or found["after"] or len(found["signs"]))
        text, charge = text[: found.start()], size if "+" in found["signs"] else -size
    enclosed = re.fullmatch(r"\[((?:[^\[\]]|\[[^\[\]]*\])*)\]", text)
    return enclosed[1] if enclosed else text, charge


def _tidy(text: str) -> str:
    """Undo typesetting: spaces, dashes, and raised or lowered characters."""
    if not isinstance(text, str) or len(text) > _MAX_LENGTH:
        raise MassImageError(f"Expected a formula or an adduct, not {text!r:.60}.")
    text = _RAISED_CHARGE.sub(r"^\g<0>", text.translate(_SIGNS))
    text = re.sub(r"(?<=[A-Za-z\d)]) +(?=\d)", "^", text)  # in "Ca 2+", 2 is no count
    text = re.sub("([⁰¹²³⁴-⁹]+)([A-Z][a-z]?)", r"[\1\2]", text)
    return "".join(unicodedata.normalize("NFKC", text).translate(_SIGNS).split())
