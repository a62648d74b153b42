"""Laws by name, with their parameters as the paper or as rheologists give them."""

import dataclasses
from collections.abc import Callable

from ...errors import AuxFlowError
from ...laws import Law, PowerLaw, Table
from ...laws.catalogue import BY_NAME
from ...numerics.dual import Value

LAWS: dict[str, type[Law]] = {**BY_NAME, "newtonian": PowerLaw, "table": Table}

Conversion = Callable[[Value, float, dict[str, Value]], Value]
"""Takes a published value, the shear rate over |Du|, and the parameters that precede it."""


def _viscosity(value: Value, s: float, others: dict[str, Value]) -> Value:
    return s * s * value


def _scaled(value: Value, s: float, others: dict[str, Value]) -> Value:
    return s * value


_YIELD: dict[str, tuple[str, Conversion]] = {"yield_stress": ("sigma", _scaled)}
_PLASTIC = {"viscosity": ("nu", lambda value, s, _: s * s / 2 * value), **_YIELD}
_SMOOTHING = {"min_shear_rate": ("eps", lambda value, s, _: value / s)}
_PLATEAUS: dict[str, tuple[str, Conversion]] = {
    "time": ("rho", _scaled),
    "viscosity_0": ("mu_0", _viscosity),
    "viscosity_inf": ("mu_inf", _viscosity),
}
PUBLISHED: dict[str, dict[str, tuple[str, Conversion]]] = {
    "power": {
        "n": ("p", lambda value, *_: value + 1),
        "consistency": ("k", lambda value, s, others: s ** others["p"] * value),
    },
    "carreau_yasuda": _PLATEAUS,
    "cross": _PLATEAUS,
    "bingham": _PLASTIC | _SMOOTHING,
    "papanastasiou": _PLASTIC | {"time": ("m", _scaled)},
    "herschel_bulkley": {
        "consistency": ("k", lambda value, s, others: s ** (others["n"] + 1) * value),
        **_YIELD,
        **_SMOOTHING,
    },
    "glen": {"rate_factor": ("a", lambda value, s, o: (2**0.5 / s) ** (o["n"] + 1) * value)},
    "optimal_design": {},
    "newtonian": {"viscosity": ("k", _viscosity)},
    "table": {},
}
"""For each law, the published parameters, and which of its own each one gives."""


def own_parameters(name: str) -> dict[str, dataclasses.Field[Value]]:
    """Return a law's own parameters by the names that options give them."""
    fields = () if name in ("newtonian", "table") else dataclasses.fields(LAWS[name])
    return {field.name.lower(): field for field in fields}


def meaning(name: str, key: str) -> str:
    """Return which of a law's own parameters an option gives."""
    return PUBLISHED[name][key][0] if key in PUBLISHED[name] else key


def check_names(name: str, keys: list[str], stem: str) -> None:
    """Refuse parameters that a law does not have, has twice, or lacks."""
    own, published = own_parameters(name), PUBLISHED[name]
    given: dict[str, str] = {}
    for key in keys:
        if key not in own and key not in published:
            known = "; or ".join(", ".join(part) for part in (own, published) if part)
            raise AuxFlowError(f"-{stem}law_{key}: the law {name} takes {known}.")
        if (first := given.setdefault(meaning(name, key), key)) != key:
            raise AuxFlowError(f"Give -{stem}law_{first} or -{stem}law_{key}, not both.")
    needed = [key for key, field in own.items() if field.default is dataclasses.MISSING]
    for key in needed or ["k"]:
        if key not in given:
            ways = [way for way in (*own, *published) if meaning(name, way) == key]
            options = " or ".join(f"-{stem}law_{way}" for way in ways)
            raise AuxFlowError(f"The law {name} needs {options}.")


def check_convention(name: str, keys: list[str], stem: str) -> None:
    """Refuse a published parameter beside one that the paper scales in another way."""
    ways = {own: key for key, (own, _) in PUBLISHED[name].items() if own != "p"}
    published = [key for key in keys if key in PUBLISHED[name]]
    if published and (papers := [key for key in keys if key in ways and key not in published]):
        a, b = (f"-{stem}law_{key}" for key in (papers[0], published[0]))
        typed = " and ".join(f"-{stem}law_{ways[key]} for -{stem}law_{key}" for key in papers)
        own = " and ".join(f"-{stem}law_{meaning(name, key)}" for key in published)
        raise AuxFlowError(
            f"{a} is in the paper's convention, and {b} in that of rheologists, which differs by "
            f"powers of √2. If your values are published ones, type {typed}. If they are the "
            f"paper's, use {own}."
        )


def arguments(name: str, values: dict[str, Value], stokes: bool) -> dict[str, Value]:
    """Return the arguments of a law's class. Values are numbers, arrays or UFL expressions."""
    fields = dataclasses.fields(LAWS[name])
    known = {field.name.lower(): field.default for field in fields} | {"p": 2.0} | values
    for key, (own, convert) in PUBLISHED[name].items():
        if key in values:
            known[own] = convert(values[key], 2**0.5 if stokes else 1.0, known)
    return {field.name: known[field.name.lower()] for field in fields}
