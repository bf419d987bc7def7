import numpy as np
import pytest
from scipy import stats

import napari_mspix as nm
from napari_mspix.analysis import Peak, Target, ion_mz, isotope_pattern, match_peaks, parse_mz

ELECTRON, H, C13, N, OXYGEN = 0.00054858, 1.00782503, 13.00335484, 14.00307400, 15.99491462
NA, CL, K41, CA, AU = 22.98976928, 34.96885268, 40.96182526, 39.96259086, 196.96656879
GLUCOSE = 72 + 12 * H + 6 * OXYGEN


@pytest.mark.parametrize(
    ("adduct", "mass", "charge"),
    [
        ("[M+H]+", GLUCOSE + H, 1),
        ("M+H", GLUCOSE + H, 1),
        ("(M + H)+", GLUCOSE + H, 1),
        ("[M+H]1+", GLUCOSE + H, 1),
        ("+Na", GLUCOSE + NA, 1),
        ("Na+", GLUCOSE + NA, 1),
        ("[M−H]⁻", GLUCOSE - H, -1),
        ("-H", GLUCOSE - H, -1),
        ("M+Cl", GLUCOSE + CL, -1),
        ("[M]+•", GLUCOSE, 1),
        ("M-", GLUCOSE, -1),
        ("[M+2H]2+", GLUCOSE + 2 * H, 2),
        ("[M+2H]+2", GLUCOSE + 2 * H, 2),
        ("[M+H+Na]++", GLUCOSE + H + NA, 2),
        ("M+2H2+", GLUCOSE + 2 * H, 2),
        ("M-2H2-", GLUCOSE - 2 * H, -2),
        ("M-3H", GLUCOSE - 3 * H, -3),
        ("[2M+NH4]+", 2 * GLUCOSE + N + 4 * H, 1),
        ("[M+H-2H2O]+", GLUCOSE - 3 * H - 2 * OXYGEN, 1),
        ("[M+FA-H]-", GLUCOSE + 12 + H + 2 * OXYGEN, -1),
        ("[M+[41K]]+", GLUCOSE + K41, 1),
    ],
)
def test_adducts_add_their_atoms_and_lose_their_electrons(adduct, mass, charge):
    expected = (mass - charge * ELECTRON) / abs(charge)
    assert ion_mz("C6H12O6", adduct) == pytest.approx(expected, abs=1e-6)
    assert parse_mz(f"C6H12O6 {adduct}".replace(" Na+", " [M+Na]+")).mz == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "mass", "charge"),
    [
        ("Na", NA, 1),
        ("Na+", NA, 1),
        ("Cl-", CL, -1),
        ("Au3+", 3 * AU, 1),
        ("Ca++", CA, 2),
        ("[Ca]2+", CA, 2),
        ("Ca^2+", CA, 2),
        ("Ca 2+", CA, 2),
        ("Ca²⁺", CA, 2),
        ("41K+", K41, 1),
        ("[13C]H3+", C13 + 3 * H, 1),
        ("¹³CH₃⁺", C13 + 3 * H, 1),
        ("(CH3)2N+", 24 + 6 * H + N, 1),
    ],
)
def test_a_formula_may_carry_its_own_charge(formula, mass, charge):
    expected = (mass - charge * ELECTRON) / abs(charge)
    # Releases of molmass differ by 1.3 µDa in the mass of gold.
    assert ion_mz(formula) == pytest.approx(expected, abs=1e-5)
    target = parse_mz(formula)
    assert target.mz == ion_mz(target.formula, target.adduct) == ion_mz(formula)


@pytest.mark.parametrize(
    ("formula", "adduct"),
    [("", None), ("Na 23", None), ("CO", "[M-H]-"), ("H", "M-H"), ("CH4", "M"), ("CH4", "H-"),
     ("CH4", "[M+Q]+"), ("C999999", None), ("C(", None), (5, None), ("CH4", "[0M]+")],
)  # fmt: skip
def test_nonsense_is_refused(formula, adduct):
    with pytest.raises(nm.MassImageError):
        ion_mz(formula, adduct)


def test_the_pattern_of_c60_is_binomial():
    pattern = isotope_pattern("C60", "[M]2+")
    expected = stats.binom.pmf(np.arange(5), 60, 0.0107)
    np.testing.assert_allclose(pattern.intensity, expected / expected.max(), rtol=1e-6)
    np.testing.assert_allclose(pattern.mz, (720 + np.arange(5) * (C13 - 12)) / 2 - ELECTRON)


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        (" 760.585 ", "760.585"),
        ("760,585", "760.585"),
        ("1,234.5", "1234.5"),
        ("m/z 23", "23"),
        ("2.799e7", "27990000"),
        ("760.585 ± 10 ppm", "760.585 ± 10 ppm"),
        ("760.585 10PPM", "760.585 ± 10 ppm"),
        ("23 +- 0.1 Da", "23 ± 0.1 Da"),
        ("23+/-0,1", "23 ± 0.1 Da"),
        ("23 (±5 mDa)", "23 ± 0.005 Da"),
        ("22.5-23.5", "22.5 to 23.5"),
        ("23,5 – 22,5", "22.5 to 23.5"),
        ("22..23", "22 to 23"),
        ("Na+", "Na [M]+ = 22.9892"),
        ("Na+ +- 0.1", "Na [M]+ = 22.9892 ± 0.1 Da"),
        ("238U", "238U [M]+ = 238.0502"),
        ("232Th", "232Th [M]+ = 232.0375"),
        ("[Mg]2+", "Mg [M]2+ = 11.9920"),
        ("C42H82NO8P [M+H]+", "C42H82NO8P [M+H]+ = 760.5851"),
        ("C42H82NO8P+H ± 3 ppm", "C42H82NO8P [M+H]+ = 760.5851 ± 3 ppm"),
        ("[C42H82NO8P+H]+", "C42H82NO8P [M+H]+ = 760.5851"),
    ],
)
def test_typed_text_is_recognised(text, meaning):
    assert str(parse_mz(text)) == meaning


def test_a_default_adduct_yields_to_a_charge():
    assert parse_mz("H2O", adduct="[M+H]+").adduct == "[M+H]+"
    assert parse_mz("Cl-", adduct="[M+H]+").adduct == "[M]-"


def test_a_targets_own_tolerance_comes_first():
    assert parse_mz("22.1-23.3").window(da=5) == nm.Window(22.1, 23.3)
    assert parse_mz("100 ± 1").window(ppm=5) == nm.Window(99, 101)
    assert parse_mz("100").window(da=2) == nm.Window(98, 102)


def test_any_text_is_read_or_refused():
    random, refused = np.random.default_rng(0), 0
    pieces = [*"0129.,+-±[]() MHC^e²⁺", "Na", "ppm", "1e999", "[M+H]+"]
    for _ in range(2000):
        try:
            assert np.isfinite(parse_mz("".join(random.choice(pieces, random.integers(7)))).mz)
        except nm.MassImageError:
            refused += 1
    assert 0 < refused < 2000


def test_targets_match_the_nearest_peak_within_their_tolerance():
    peaks = [Peak(mz, nm.Window.around(mz, da=0.001), 1, 1, 9) for mz in (100.001, 99.997, 200)]
    targets = [Target(100), Target(200.1), Target(200.1, da=0.2), Target(5), Target(200.0005)]
    matches = match_peaks(targets, peaks, ppm=50)
    assert [(m.target, m.peak.mz) for m in matches[:2]] == [
        (targets[0], 100.001),
        (targets[2], 200),
    ]
    assert [m.error_ppm for m in matches] == pytest.approx([10, -499.75, -2.5], abs=0.01)
    assert [m.target for m in match_peaks(targets[1:], peaks)] == [targets[2], targets[4]]


def test_an_element_with_its_mass_number_is_an_isotope_and_no_cluster():
    assert parse_mz("K41").mz == pytest.approx(K41 - ELECTRON, abs=1e-6)
    assert [round(parse_mz(text).mz) for text in ("P31", "C60", "C12-", "H2")] == [31, 720, 144, 2]
