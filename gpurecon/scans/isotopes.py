"""The isotopes in use, and their names and codes."""

import re
from typing import NamedTuple

_MINUTE, _HOUR, _DAY = 60, 3600, 86400


class Isotope(NamedTuple):
    symbol: str
    mass: str
    element: str
    half_life: float  # s
    code: str = ""  # SNOMED CT's
    old_code: str = ""  # SNOMED RT's, which cameras still write

    @property
    def name(self) -> str:
        return f"{self.symbol}-{self.mass}"

    @property
    def meaning(self) -> str:
        """As DICOM and STIR spell it."""
        return f"^{self.mass}^{self.element}"


ISOTOPES = (
    Isotope("C", "11", "Carbon", 1221.8, "40565003", "C-105A1"),
    Isotope("N", "13", "Nitrogen", 597.9, "21576001", "C-107A1"),
    Isotope("O", "15", "Oxygen", 122.24, "129504001", "C-B1038"),
    Isotope("F", "18", "Fluorine", 6586.2, "77004003", "C-111A1"),
    Isotope("Na", "22", "Sodium", 950.3 * _DAY, "71633006", "C-155A1"),
    Isotope("Co", "57", "Cobalt", 271.74 * _DAY, "27054007", "C-144A3"),
    Isotope("Cu", "64", "Copper", 12.701 * _HOUR, "3932008", "C-127A2"),
    Isotope("Ga", "67", "Gallium", 3.2617 * _DAY, "2008008", "C-131A2"),
    Isotope("Ga", "68", "Gallium", 4062.6, "35337001", "C-131A3"),
    Isotope("Ge", "68", "Germanium", 270.95 * _DAY, "53315004", "C-128A2"),
    Isotope("Rb", "82", "Rubidium", 1.2575 * _MINUTE, "79197006", "C-159A2"),
    Isotope("Zr", "89", "Zirconium", 78.41 * _HOUR, "63360001", "C-168A4"),
    Isotope("Y", "90", "Yttrium", 64.05 * _HOUR, "14691008", "C-162A7"),
    Isotope("Tc", "99m", "Technetium", 21624.0, "72454006", "C-163A8"),
    Isotope("In", "111", "Indium", 242326.0, "56609000", "C-145A4"),
    Isotope("I", "123", "Iodine", 47603.0, "21572004", "C-114A4"),
    Isotope("I", "124", "Iodine", 4.176 * _DAY, "40937006", "C-114A5"),
    Isotope("I", "125", "Iodine", 59.40 * _DAY, "68630002", "C-114A6"),
    Isotope("I", "131", "Iodine", 693377.0, "1368003", "C-114B1"),
    Isotope("Xe", "133", "Xenon", 5.2475 * _DAY, "80751004", "C-172A8"),
    Isotope("Sm", "153", "Samarium", 46.28 * _HOUR, "419804008", "C-B1134"),
    Isotope("Ho", "166", "Holmium", 26.82 * _HOUR),
    Isotope("Lu", "177", "Lutetium", 574067.0, "447553000", "C-101ED"),
    Isotope("Re", "188", "Rhenium", 17.00 * _HOUR, "423578007", "C-1018D"),
    Isotope("Tl", "201", "Thallium", 3.042 * _DAY, "60057003", "C-138A9"),
    Isotope("Ra", "223", "Radium", 11.43 * _DAY, "24853006", "C-136A2"),
    Isotope("Ac", "225", "Actinium", 9.92 * _DAY),
)

# Positrons a decay. Ge-68's are its daughter's.
POSITRONS = {
    "C-11": 0.9975, "N-13": 0.998, "O-15": 0.999, "F-18": 0.9686, "Na-22": 0.903, "Cu-64": 0.175, "Ga-68": 0.889,
    "Ge-68": 0.889, "Rb-82": 0.954, "Zr-89": 0.228, "Y-90": 3.19e-5, "I-124": 0.227,
}  # fmt: skip


def find_isotope(name: str, code: str = "") -> Isotope | None:
    """By its code, which is the more dependable, or by a name such as F-18, 99mTc-MDP or Technetium^99m^."""
    for isotope in ISOTOPES:
        if code and code.strip().upper() in (isotope.code, isotope.old_code):
            return isotope
    for isotope in (own for own in ISOTOPES if own.mass.rstrip("m") in name):  # Each pattern takes a while to compile.
        element, mass, gap = f"({isotope.element}|{isotope.symbol})", isotope.mass.replace("m", "[ -]?m?"), r"[\W_]*"
        if re.search(rf"(?<![a-z0-9])({element}{gap}{mass}(?!\d)|{mass}{gap}{element}(?![a-z]))", name, re.IGNORECASE):
            return isotope
    return None
