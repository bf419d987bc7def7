"""Lipids by rule: the formula of a shorthand name, and a database made of such names."""

import functools
import re
from collections.abc import Iterator
from typing import NamedTuple

from napari_mspix.model.errors import MassImageError


class _Class(NamedTuple):
    """With n chain carbons and d double bonds, a lipid is C(n + carbon) H(2n − 2d + hydrogen)."""

    chains: int
    carbon: int
    hydrogen: int
    nitrogen: int
    oxygen: int
    rest: str = ""
    is_sphingoid: bool = False


#: Of isomers, those of the earlier class are named first.
_CLASSES = {
    "PC": _Class(2, 8, 16, 1, 8, "P"),
    "PE": _Class(2, 5, 10, 1, 8, "P"),
    "PS": _Class(2, 6, 10, 1, 10, "P"),
    "PI": _Class(2, 9, 15, 0, 13, "P"),
    "PG": _Class(2, 6, 11, 0, 10, "P"),
    "PA": _Class(2, 3, 5, 0, 8, "P"),
    "CL": _Class(4, 9, 14, 0, 17, "P2"),
    "TG": _Class(3, 3, 2, 0, 6),
    "DG": _Class(2, 3, 4, 0, 5),
    "MG": _Class(1, 3, 6, 0, 4),
    "FA": _Class(1, 0, 0, 0, 2),
    "CE": _Class(1, 27, 44, 0, 2),
    "CAR": _Class(1, 7, 13, 1, 4),
    "SM": _Class(2, 5, 13, 2, 6, "P", True),
    "Cer": _Class(2, 0, 1, 1, 3, "", True),
    "CerP": _Class(2, 0, 2, 1, 6, "P", True),
    "HexCer": _Class(2, 6, 11, 1, 8, "", True),
    "Hex2Cer": _Class(2, 12, 21, 1, 13, "", True),
    "SHexCer": _Class(2, 6, 11, 1, 11, "S", True),
}
_PHOSPHOLIPIDS = ("PC", "PE", "PS", "PI", "PG", "PA")
for _name in _PHOSPHOLIPIDS:  # to lose a chain, or to hold one as an ether, is +H2 −O
    _whole = _CLASSES[_name]
    _CLASSES[f"L{_name}"] = _whole._replace(
        chains=1, hydrogen=_whole.hydrogen + 2, oxygen=_whole.oxygen - 1
    )
_SPELLINGS = {
    **{name.casefold(): name for name in _CLASSES},
    **{f"lyso{name.casefold()}": f"L{name}" for name in _PHOSPHOLIPIDS},
    **{"mag": "MG", "dag": "DG", "tag": "TG", "ffa": "FA", "laccer": "Hex2Cer"},
    **{"glccer": "HexCer", "galcer": "HexCer", "sulfohexcer": "SHexCer"},
}
_CHAIN = (
    r"([OP]-|[mdt])?(\d{1,3}):(\d{1,2})([ep](?![a-z]))?(?:\((?:n-\d|(?:\d{1,2}[EZ]?,?)+)\))?"
    r"(?:;(O[1-9]?(?!\w)|O[1-9]?(?=_)|[1-9]O?))?"
)
_CHAINS = f"{_CHAIN}(?:[/_]{_CHAIN})*"
_NAME = re.compile(
    rf"(?P<kind>(?i:{'|'.join(_SPELLINGS)}))\s?(?:\((?P<inner>{_CHAINS})\)|(?P<bare>{_CHAINS}))"
)
#: As in POPC, which would otherwise be read as four elements.
_ACRONYMS = {"DM": "28:0", "DP": "32:0", "DS": "36:0", "DO": "36:2", "PO": "34:1", "SO": "36:1"}
_ACRONYM = re.compile(rf"({'|'.join(_ACRONYMS)})({'|'.join(_PHOSPHOLIPIDS)})(?![\w(])")
_LONGEST_ACYL = 26
#: The carbons, and the most double bonds, of the database's lipids with so many chains.
_SIZES = {1: (range(12, 27), 6), 2: (range(26, 45), 12), 3: (range(40, 63), 12)}
_SIZES[4] = range(64, 81), 16
_SPHINGOID_SIZES = range(30, 45), 4
_WITH_ETHERS = ("PC", "PE", "PS", "PI", "PG", "PA", "LPC", "LPE", "DG")


def split_lipid(text: str) -> tuple[str, str] | None:
    """Return the shorthand name that a text begins with, and the rest."""
    found = _NAME.match(text) or _ACRONYM.match(text)
    return None if found is None else (found[0], text[found.end() :])


def lipid_and_adduct(text: str) -> tuple[str, str] | None:
    """Do what `split_lipid` does, but refuse what only looks like a lipid's name."""
    found = split_lipid(text)
    if found and re.fullmatch(
        r"|[ ,;]*(?:[\[(]? ?\d?M|[-+−–] ?\d?[A-Z]|(?:H|Na|K|NH4)\b).*", found[1]
    ):
        return found[0], found[1].strip(" ,;")
    if found or re.match(r"[A-Za-z][\w-]*\s?\(?\D{0,2}\d+:\d", text):
        raise MassImageError(
            f"{text!r} is no lipid's name that can be read; write one like PC 34:1, PE O-38:5 or "
            "Cer 42:1;O3, or give its formula."
        )
    return None


def lipid_formula(name: str) -> str | None:
    """Return the neutral formula of a shorthand name, or None if the text is no such name.

    Examples
    --------
    >>> [lipid_formula(name) for name in ("PC 34:1", "SM(d18:1/16:0)", "C6H12O6")]
    ['C42H82NO8P', 'C39H79N2O6P', None]
    """
    if short := _ACRONYM.fullmatch(name.strip()):
        return lipid_formula(f"{short[2]} {_ACRONYMS[short[1]]}")
    if (found := _NAME.fullmatch(name.strip())) is None:
        return None
    kind = _CLASSES[_SPELLINGS[found["kind"].casefold()]]
    listed = re.findall(_CHAIN, found["inner"] or found["bare"])
    chains = [chain for chain in listed if int(chain[1])]
    carbons = bonds = oxygens = 0
    reduced = min(len(listed) - len(chains), kind.chains - len(chains))  # as in PC 16:0/0:0
    is_sound = 0 < len(chains) <= kind.chains
    for number, (prefix, length, unsaturation, suffix, added) in enumerate(chains):
        is_sound &= not (prefix and suffix)
        prefix = {"e": "O-", "p": "P-"}.get(suffix, prefix)
        is_ether, is_base = prefix.endswith("-"), kind.is_sphingoid and not number
        stated = int(added.strip("O") or 1) if added else 0
        if is_base:
            stated = {"m": 1, "d": 2, "t": 3}.get(prefix, 0 if added else 2) + stated - 2
        carbons, oxygens, reduced = carbons + int(length), oxygens + stated, reduced + is_ether
        bonds += int(unsaturation) + (prefix == "P-")
        is_sound &= 2 * int(unsaturation) < int(length)
        is_sound &= not prefix or (not kind.is_sphingoid if is_ether else is_base)
    if (
        kind.is_sphingoid
        and carbons <= _LONGEST_ACYL
        and listed[1:] == []
        and not (prefix or added)
    ):
        raise MassImageError(f"{name!r} may name only the acyl chain; write both, as d18:1/16:0.")
    if not is_sound:
        raise MassImageError(f"{name!r} is no possible lipid; check its chains.")
    counts = {
        "C": carbons + kind.carbon,
        "H": 2 * (carbons - bonds + reduced) + kind.hydrogen,
        "N": kind.nitrogen,
        "O": kind.oxygen + oxygens - reduced,
    }
    return "".join(f"{s}{n if n > 1 else ''}" for s, n in counts.items() if n > 0) + kind.rest


@functools.cache
def lipid_database() -> dict[str, tuple[str, ...]]:
    """Return each formula's names: those with even chains, which are far commoner, first."""
    found: dict[str, tuple[str, ...]] = {}
    for _, name in sorted(_species(), key=lambda pair: pair[0]):
        formula = str(lipid_formula(name))
        found[formula] = *found.get(formula, ()), name
    return found


def _species() -> Iterator[tuple[tuple[int, bool], str]]:
    for name, kind in _CLASSES.items():
        lengths, most = _SPHINGOID_SIZES if kind.is_sphingoid else _SIZES[kind.chains]
        forms = ["{}:{};O2", "{}:{};O3"] if kind.is_sphingoid else ["{}:{}"]
        for form in forms + ["O-{}:{}"] * (name in _WITH_ETHERS):
            for carbons in lengths:
                for bonds in range(min(most, (carbons - 4 * kind.chains) // 3) + 1):
                    yield (carbons % 2, "-" in form), f"{name} {form.format(carbons, bonds)}"
