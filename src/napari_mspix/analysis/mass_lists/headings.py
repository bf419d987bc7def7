"""What the heading of a mass list's column says that it holds."""

import re
import unicodedata
from typing import NamedTuple

from napari_mspix.chemistry.formulas import plain_ion
from napari_mspix.model.errors import MassImageError

#: One heading for each thing that a column can be read as, and its role.
MEANINGS = {
    "name": "name",
    "m/z": "mz",
    "formula": "formula",
    "adduct": "adduct",
    "neutral mass": "neutral",
    "charge": "charge",
    "metal tag": "tag",
    "± ppm": "tolerance",
    "± Da": "tolerance",
    "± mDa": "tolerance",
    "full width, ppm": "width",
    "full width, Da": "width",
    "full width, mDa": "width",
    "lowest m/z": "low",
    "highest m/z": "high",
    "m/z range": "range",
    "1/K0": "mobility",
    "CCS": "ccs",
}
#: The rank of a heading that only has a telling word in it.
VAGUE = 3
#: The rank of a mass that, in most programs' lists, is the molecule's.
OFTEN_NEUTRAL = 1

_QUALIFIERS = (
    "(?:exact|accurate|mono|monoisotopic|theo|theor|theoretical|calc|calculated|expected|"
    "obs|observed|meas|measured|experimental|target|precursor|peak|ion|center|centre|centroid)*"
)
_UNITS = "(?:in)?(?:ppm|mda|kda|mmu|da|u|amu|th|mz)?"
_OF = "(?:(?:mz|mass)(?:range)?)?"
#: A role and its rank, for each pattern of a heading's letters and digits. The first match counts.
_PATTERNS = (
    ("mz", 0, f"{_QUALIFIERS}mz(?:values?)?{_QUALIFIERS}{_UNITS}"),
    ("mz", 1, f"(?:matched|adduct)(?:mass|mz){_UNITS}"),  # LIPID MAPS, HMDB
    ("mz", 2, f"(?:input|query)(?:mass|mz){_UNITS}"),
    ("neutral", 0, f".*neutral.*mass.*|.*mass.*neutral.*|m{_QUALIFIERS}(?:da|u)?"),
    ("neutral", 1, f"(?:monoiso?topic|exact)(?:molecular(?:weight|mass)|mw){_UNITS}"),
    (
        "mass",
        OFTEN_NEUTRAL,
        f"(?:(?:exact|mono|monoiso?topic)+mass|mw|mol(?:ecular)?w(?:eigh)?t){_UNITS}",
    ),
    ("mass", 0, f"{_QUALIFIERS}(?:mass(?:es|e)?|centroid|center|centre){_UNITS}"),
    ("low", 0, f"{_OF}(?:low|lower|lowest|min|minimum|from|start|begin){_OF}{_UNITS}"),
    ("high", 0, f"{_OF}(?:high|upper|highest|max|maximum|to|end|stop){_OF}{_UNITS}"),
    ("range", 0, f"(?:mz|mass)(?:range|interval){_UNITS}"),
    ("formula", 0, "(?:molecular|chemical|sum|elemental|ion|neutral)?(?:formulae?|composition)|mf"),
    ("formula", 1, ".*(?:formula|formel|formule).*"),
    ("tag", 0, "(?:metal|mass)tags?"),
    ("adduct", 0, "adducts?(?:ion|type|name)?|iontype|precursortype"),
    ("charge", 0, "z|charge(?:state)?|polarity|(?:ion|ionization|ionisation)?mode"),
    ("tolerance", 0, f"(?:mz|mass|ppm)?(?:tol|tolerance|halfwidth|window){_UNITS}"),
    ("tolerance", 1, "ppm|m?da"),
    ("width", 0, f"(?:mz|mass|full|window|interval)?width{_UNITS}"),
    ("name", 0, "(?:compound|molecule|metabolite|lipid|analyte|peak|ion|common)?names?"),
    ("name", 1, "compound|molecule|metabolite|lipid|analyte|label|annotation|assignment"),
    ("name", 2, "ion|species|title|rowidentity.*|.*compoundname"),
)
_OF_MOBILITY = (
    "(?:predicted|pred|library|lib|reference|ref|exp|experimental|meas|measured|calc|calculated|"
    "tims|dt|tw|in|n2|value)*"
)
_MOBILITIES = (
    (
        "mobility",
        "(?:mob|mobility)?(?:1|oneover|inverse|inv)k[0o]|(?:inverse(?:reduced)?)?(?:ion)?mobility",
    ),
    ("ccs", "ccs|(?:collision(?:al)?)?crosssection"),
)
_MOBILITY_UNITS = "(?:1k0|vscm2|å2|a2|ang2|å2onecharge)?"
#: Words of columns that measure something else, whatever other words they have.
_OTHER = re.compile(
    "rt|retention|time|ccs|mobility|k0|drift|intensity|intens|area|score|abundance|count|"
    "average|avg|nominal|defect|kendrick|resolution|conc|concentration"
)
_ERROR = re.compile(r"delta|d(ppm|mz|a?mass)|err(or)?|diff(erence)?|dev(iation)?|accuracy|shift|sd")
_HALF = re.compile("plusminus|half|tol|tol[eé]ran[zct].*")
#: What else the heading of a half-width may say.
_OF_HALF = re.compile(
    f"{_HALF.pattern}|interval|width|window|range|mz|mass|error|in|extraction|ppm|m?da|mmu|u|amu|th"
)
#: Roles for headings that fit no pattern, by one of their words.
_HINTS = (
    ("peak width", "fwhm|peakwidth"),
    ("unclear width", "width|window|interval|range|ppm|mda"),
    ("mz", "mz"),
    ("mass", "mass(es|e)?"),
    ("adduct", "adducts?|addukte?"),
    ("unclear ion", "charge|loss|chemmod|modification|isotop.*|deriv.*|labell?(?:ing|ed)"),
)
_ADDUCT = re.compile(
    r"[\[(] ?\d?M ?(?:[-+−–][^\])]*[\])] ?\d?[-+−–⁺⁻]*|[\])] ?\d?[-+−–⁺⁻]+)"
    r"|(?<![\w(\[])\d?M(?: ?[-+−–] ?\d?[A-Z][\w+−–-]*|(?:H|Na|K|NH4)\+)"
)
#: A mass cytometer's channel: Er170, 170Er, Er(170) or Er170Di; or a background, as ArAr80 is.
_TAG = re.compile(
    r"[A-Z][A-Za-z]{0,3}[-(]?([1-9]\d{1,2})\)?(?:D[id])?|([1-9]\d{1,2})[A-Z][A-Za-z]{0,3}"
)


class Heading(NamedTuple):
    """What a column holds.

    Attributes
    ----------
    role
        A value of `MEANINGS`; ``"mass"`` for one that may be neutral or an m/z; one of the
        unclear roles in `_HINTS`; or empty if it does not bear on the ion.
    rank
        Of several columns with one role, the lowest counts.
    """

    role: str = ""
    rank: int = 0
    unit: str | None = None
    adduct: str = ""


def read_heading(text: str) -> Heading:
    text, adduct = split_adduct(text[:200])
    words = _words(text)
    joined = "".join(words)

    def has(pattern: str | re.Pattern[str]) -> bool:
        return any(re.fullmatch(pattern, word) for word in words)

    found = re.search("^ppm|(?:ppm|mda|kda|mmu|da|u|mz)$", joined)
    unit = next((w for w in words if w in ("ppm", "mda", "kda", "mmu", "da")), found and found[0])
    for role, pattern in _MOBILITIES:
        if re.fullmatch(f"{_OF_MOBILITY}(?:{pattern}){_OF_MOBILITY}{_MOBILITY_UNITS}", joined):
            return Heading(role, adduct=adduct)
    if has(_OTHER) and not (has("mz") and has("average|avg")):
        return Heading()
    if has(_HALF):
        is_plain = all(map(_OF_HALF.fullmatch, words))
        return Heading("tolerance" if is_plain else "unclear width", 0, unit)
    if has(_ERROR):
        return Heading()
    if adduct and not joined:
        return Heading("mz", adduct=adduct)
    for role, rank, pattern in _PATTERNS:
        if re.fullmatch(pattern, joined):
            return Heading("mz" if adduct and role == "mass" else role, rank, unit, adduct)
    role = next((r for r, pattern in _HINTS if has(pattern) or re.fullmatch(pattern, joined)), "")
    return Heading("mz" if adduct and role == "mass" else role, VAGUE, unit, adduct)


def split_adduct(text: str) -> tuple[str, str]:
    """Return a text without the adduct that stands in it, and that adduct, if there is one."""
    if (found := _ADDUCT.search(text)) is None:
        return text, ""
    try:
        adduct = plain_ion("C", found[0])[1]
    except MassImageError:
        return text, ""
    return f"{text[: found.start()]} {text[found.end() :]}".strip(), adduct


def is_adduct(cell: str) -> bool:
    """Return whether a cell begins as an adduct does, even one that cannot be read."""
    return bool(re.match(r"[\[(]? ?\d?M[\])]? ?\d?[-+−–]|[-+](H|Li|Na|K|NH4|Cl)\b|MH\+", cell))


def tag_mass(cell: str) -> int | None:
    """Return the nominal mass of a metal tag, if the cell is one."""
    return int(found[1] or found[2]) if (found := _TAG.fullmatch(cell)) else None


def _words(text: str) -> list[str]:
    text = unicodedata.normalize("NFKC", text).replace("%", " percent ")
    text = re.sub(r"(?i)\bkda\b", "kda", text)
    text = re.sub(r"(?i)m ?/ ?z|m.?over.?z|mass.?to.?charge", " mz ", text)
    text = re.sub("[Δδ∆]", " delta ", re.sub(r"±|\+ ?/? ?[-−–]", " plusminus ", text))
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text)
    return re.findall(r"[^\W_]+", text.lower())
