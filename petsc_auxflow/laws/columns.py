"""What the heading of a column of measurements means, and its unit."""

import math
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

_YEAR = 365.25 * 86400
_NAMES = {
    "shear rate": r"(shear ?(strain )?)?rate( of shear)?|scherrate|schergeschwindigkeit"
    r"|gp|(gamma|γ) ?(dot|p)?|(taux|vitesse|gradient) de cisaillement",
    "stress": r"(shear ?)?stress|schubspannung|tau|τ|sigma|σ|contrainte( de cisaillement)?",
    "viscosity": r"((apparent|dynamic|shear|effective) ?)?visc(osity|osit.)?|viskosit.t|eta|η|mu|μ",
    "B": r"b|((magnetic )?(flux density|induction)|flussdichte)( b)?",
    "H": r"h|((magnetic )?field( strength| intensity)?|feldst.rke)( h)?",
}
_UNITS = {
    "shear rate": {"1/s": 1, "1/sec": 1, "1/min": 1 / 60, "1/h": 1 / 3600}
    | dict.fromkeys(("1/a", "1/yr", "1/year"), 1 / _YEAR),
    "stress": {"Pa": 1, "mPa": 1e-3, "kPa": 1e3, "MPa": 1e6, "N/m2": 1, "bar": 1e5, "psi": 6894.757}
    | dict.fromkeys(("dyn/cm2", "dyne/cm2", "dynes/cm2", "D/cm2"), 0.1)
    | dict.fromkeys(("lbf/100ft2", "lb/100ft2"), 0.4788026)
    | {"pascal": 1, "μPa": 1e-6, "hPa": 100, "mbar": 100, "GPa": 1e9, "N/mm2": 1e6}
    | dict.fromkeys(("psf", "lbf/ft2", "lb/ft2"), 47.88026),
    "viscosity": {"Pas": 1, "mPas": 1e-3, "kPas": 1e3, "MPas": 1e6, "cP": 1e-3, "cps": 1e-3}
    | {"P": 0.1, "poise": 0.1, "Ns/m2": 1, "centipoise": 1e-3, "μPas": 1e-6, "dPas": 0.1},
    "B": {"T": 1, "tesla": 1, "mT": 1e-3, "G": 1e-4, "gauss": 1e-4, "kG": 0.1}
    | {"Wb/m2": 1, "Vs/m2": 1, "kGauss": 0.1, "kilogauss": 0.1, "millitesla": 1e-3},
    "H": {"A/m": 1, "kA/m": 1e3, "A/cm": 100, "Oe": 79.57747, "oersted": 79.57747, "kOe": 79577.47}
    | {"At/m": 1, "A/mm": 1e3, "A/in": 39.37008},
}
"""In SI units. They are written without spaces, dots or signs for powers."""
SI = {"shear rate": "1/s", "stress": "Pa", "viscosity": "Pa s", "B": "T", "H": "A/m"}
_NO_FACTOR = {"shear rate": ("rpm", "U/min"), "viscosity": ("cSt", "mm2/s")}
"""These are met in the place of a unit, but need the instrument's geometry or a density."""
_IN_WORDS = {
    r"[\s_]per[\s_]|^1?per[\s_]?": "/",
    r"amp(?:ere)?s?(?=/)": "A",
    r"met(?:er|re)s?": "m",
    r"seconds?": "s",
    r"millipascals?": "mPa",
    r"pascals?(?=\W?s)": "Pa",
    r"(?<=pa)\ufffd(?=s)": "",
    r"(?<=[mt])\ufffd$": "2",
    r"(?<=s-)\ufffd": "1",
}
"""The last three are for ·, ² and ¹ in a file that a legacy code page has left undecoded."""
_PROSE = ("pas", "kg", "a/in")
"""In a remark, these words are no units."""
_LONGEST = 80
"""A longer cell is neither a heading nor a unit. The search for either is cubic in its length."""
_BRACKETS = re.compile(r"(.*?)\s*[(\[{](.*)[)\]}]\s*$")


class Heading(NamedTuple):
    """A column that can be a part of a law."""

    quantity: str
    unit: str
    """As it was written, or empty."""


@lru_cache(1024)
def heading_of(text: str) -> Heading | None:
    """Read "Shear rate (1/s)", "tau [Pa]", "stress / Pa", "H, A/m" or "viscosity_mPas"."""
    if len(text := text.strip().lstrip("#%").strip()) > _LONGEST:
        return None
    splits = [(text, ""), *(match.groups() for match in [_BRACKETS.match(text)] if match)]
    cuts = reversed([*re.finditer(r"\s+in\s+|\s*[/,_\s]\s*", text)])
    splits += [(text[: cut.start()], text[cut.end() :]) for cut in cuts]
    for number, (name, unit) in enumerate(splits):
        is_bracketed = number == 1 and _BRACKETS.match(text)
        quantity = _quantity(name)
        if quantity and (not unit or is_bracketed or is_unit(quantity, unit)):
            return Heading(quantity, unit)
    return None


class Mention(NamedTuple):
    """A unit in some text."""

    quantity: str
    unit: str
    factor: float
    """NaN if it is not known."""
    is_setting: bool
    """Whether a number stands before it."""


def is_unit(quantity: str, text: str) -> bool:
    """Tell whether a text is meant as a unit of a quantity."""
    return 0 < len(text) <= _LONGEST and bool(_fitting(quantity, text))


def factor_of(quantity: str, unit: str) -> float:
    """Return what turns a column into SI units, which it has if it names none."""
    found = _fitting(quantity, unit[:_LONGEST]) if unit else {1.0}
    if len(found) == 1 and math.isfinite(factor := min(found)):
        return factor
    fault = (
        "is ambiguous in this letter case" if len(found) > 1 else f"is no unit of the {quantity}"
    )
    raise ValueError(f'"{unit[:_LONGEST]}" {fault}. Use {", ".join(_UNITS[quantity])}.')


def units_in(text: str) -> list[Mention]:
    """Find the units in a remark. A single letter counts only in brackets, alone or after "in"."""
    words, found, i = re.findall(r"[(\[]?[^\s,;|()\[\]{}=:\"'#]+", text), [], 0
    while i < len(words):
        before, step = words[i - 1] if i else "", 1
        number = re.match(r"[\d.]+(?![\d./])", words[i])
        for count in (3, 2, 1):
            phrase = " ".join(words[i : i + count])[number.end() if number else 0 :]
            is_marked = phrase.startswith(("(", "[")) or before == "in" or len(words) == 1
            if len(unit := phrase.strip("([. ")) < 2 - is_marked or unit.lower() in _PROSE:
                continue
            if fits := [(q, _fitting(q, unit)) for q in _UNITS if is_unit(q, unit)]:
                is_setting, step = bool(number) or before[-1:].isdigit(), count
                found += [Mention(q, unit, f, is_setting) for q, own in fits for f in own]
                break
        i += step
    return found


def _quantity(name: str) -> str | None:
    letters = (
        c for c in unicodedata.normalize("NFKD", name.lower()) if not unicodedata.combining(c)
    )
    words = re.sub(r"[\s_.:\-˙]+", " ", "".join(letters)).strip()
    symbol = re.compile(r"(.+?),? [γτσηɣ]$")  # as in "Shear stress τ"
    words = symbol.sub(r"\1", words.replace("ɣ", "γ"))
    return next((key for key, pattern in _NAMES.items() if re.fullmatch(pattern, words)), None)


@lru_cache(1024)
def _fitting(quantity: str, unit: str) -> frozenset[float]:
    """Return the factor of a unit as it is written, or else those that differ from it in case."""
    units = _UNITS[quantity] | dict.fromkeys(_NO_FACTOR.get(quantity, ()), math.nan)
    if (plain := _plain(unit)) in units:
        return frozenset([float(units[plain])])
    return frozenset(float(f) for name, f in units.items() if name.lower() == plain.lower())


@lru_cache(1024)
def _plain(unit: str) -> str:
    plain = unicodedata.normalize("NFKC", unit).replace("−", "-").strip("()[] ")
    for pattern, symbol in _IN_WORDS.items():
        plain = re.sub(pattern, symbol, plain, flags=re.IGNORECASE)
    plain = re.sub(r"[\s.·⋅•*×^()\[\]{}_]", "", plain)
    plain = re.sub(r"^/([a-z]+)$|^([a-z]+)-1$", r"1/\1\2", plain, flags=re.IGNORECASE)
    return re.sub(r"(?<=[aA])-(?=[sS]$)", "", plain)
