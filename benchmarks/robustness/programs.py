"""Draw a program: a form, a law, data, units, offsets, a contrast and a guess."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from .forms import KINDS, Form
from .library import fem
from .materials import NEWTONIAN, PLASTIC, POWER, SATURATING, SOLIDS

GUESSES = ("zero", "constant", "linear", "near", "rough", "far")
KRYLOV = {
    "GMRES, ILU": {"ksp_type": "gmres", "pc_type": "ilu"},
    "CG, Jacobi": {"ksp_type": "cg", "pc_type": "jacobi"},
    "GMRES, GAMG": {"ksp_type": "gmres", "pc_type": "gamg"},
}
ALMOST_BARE = 1e-10
"""The regularisation with which a bare law's load is manufactured, which picks σ = 0 in a plug."""

form_for = functools.cache(Form)


@dataclass(frozen=True)
class Program:
    """All that is random in one program."""

    kind: tuple[str, str, str]
    law: str
    numbers: dict[str, float]
    units: dict[str, float]
    manufactured: bool
    guess: str
    linear: str
    """A key of `KRYLOV`, or "MUMPS"."""

    @property
    def form(self) -> Form:
        """The form, which all programs of this kind share."""
        return form_for(*self.kind)


def draw(seed: int, number: int, kind: tuple[str, str, str] | None = None) -> Program:
    """Return a program. Unless one is named the kinds take turns, and all else is random."""
    rng, kind = np.random.default_rng([seed, number]), kind or KINDS[number % len(KINDS)]

    def decades(low: float, high: float, chance: float = 1.0) -> float:
        value = float(10 ** rng.uniform(low, high))
        return value if rng.random() < chance else 1.0

    law = {
        "kind": POWER,
        "solvent": 0.0,
        "yield": 0.0,
        "p": 2.0,
        "eps": decades(-5, -1),
        "bend": 1.0,
    }
    laws: dict[str, dict[str, Any]] = {
        "thinning": {"p": rng.uniform(1.2, 1.9)},
        "Carreau": {"p": rng.uniform(1.2, 1.8), "eps": decades(-1, 0), "solvent": decades(-3, -1)},
        "thickening": {"p": rng.uniform(2.2, 4), "eps": decades(-2, 0)},
        "steep": {"p": rng.uniform(5, 20), "solvent": decades(-4, -1)},
        "yield": {"p": rng.choice([1.5, 2]), "yield": decades(-1, 0), "eps": decades(-4, -1)},
        "plastic": {"kind": PLASTIC, "yield": decades(-0.5, 0.5), "solvent": decades(-2, -1)},
        "bare": [{"p": 1.5}, {"p": 1.1}, {"yield": decades(-1, 0)}][rng.integers(3)] | {"eps": 0.0},
        "bounded": {"kind": SATURATING, "p": 1.0, "bend": decades(-1.5, 0)},
        "peaked": {
            "kind": SATURATING,
            "p": 0.0,
            "bend": decades(-1.5, 0),
            "solvent": decades(-2, -1),
        },
        "pole": {"kind": SATURATING, "p": 0.0, "bend": -decades(-2, -1)},
    }
    name = str(rng.choice([*laws]))
    if name == "bare" and kind[1] == "weak":  # an infinite penalty is no discretisation
        name = "thinning"
    if kind[2] in SOLIDS:
        name, laws = "solid", {"solid": {}}
    if name == "bare" and kind[2] == "TS":  # whose load cannot be manufactured
        name = "yield"
    can_be_made = name not in ("steep", "solid") and kind[2] != "TS"
    manufactured = name == "bare" or (can_be_made and rng.random() < 0.4)
    numbers = law | laws[name] | {"extra": decades(-1, 0), "contrast": decades(-3, 5, 0.3)}
    numbers["load"] = (
        0.0
        if rng.random() < 0.15 and not manufactured and "friction" not in kind[2]
        else decades(0, 0.7)
    )
    numbers["wall"] = decades(-1, 0) if rng.random() < 0.5 or not numbers["load"] else 0.0
    numbers["wall"] /= 2 if name == "solid" else 1
    numbers["island"], numbers["capacity"] = float(rng.random() < 0.5), decades(-1, 1, 0.5)
    numbers["gravity"] = decades(2, 6) if kind[2] == "gravity" else 0.0
    linear = str(rng.choice([*KRYLOV])) if kind[2] == "iterative" else "MUMPS"
    numbers["contrast"] = decades(0, 8) if kind[2] == "iterative" else numbers["contrast"]
    scaled = float(rng.random() < 0.6)
    units = {"length": decades(-3, 5, scaled)}
    for i in range(3):
        units[f"unit {i}"] = decades(-9, 6, scaled)
        units[f"row {i}"] = decades(-6, 9, scaled)
        units[f"offset {i}"] = units[f"unit {i}"] * (decades(0, 4, 0.3) - 1)
    if kind[2] == "Radau":
        units |= {key.replace("0", "1"): units[key] for key in ("unit 0", "row 0", "offset 0")}
    guesses = [guess for guess in GUESSES if manufactured or guess != "near"]
    guesses = ["zero", "rough"] if name == "solid" else guesses
    return Program(kind, name, numbers, units, manufactured, str(rng.choice(guesses)), linear)


def pose(program: Program, plain: bool = False) -> None:
    """Put a program into its form: in its own units, or in plain ones with no offset."""
    form = program.form
    units = {key: float(not key.startswith("offset")) for key in program.units}
    for key, value in (program.numbers | (units if plain else program.units)).items():
        fem.assign(form.numbers[key], value)
    fem.coordinates(form.mesh)[:] = form.unit_mesh * float(form.numbers["length"])
    if hasattr(form, "tensor"):
        skew = 2 * program.numbers["extra"]
        fem.assign(form.tensor, np.array([[1, skew], [-skew, 1]]))
    walls, bumps = shapes(program)
    if form.extra == "TS":
        write(form, [walls[0] + bumps[0] / 4])
        fem.arrays(form.old)[0][:] = fem.arrays(form.z)[0]
    write(form, walls)
    for wall, part in zip(form.walls, fem.arrays(form.z), strict=True):
        fem.arrays(wall)[0][:] = part
    for part in fem.arrays(form.load):
        part[:] = 0
    if program.manufactured:
        write(form, exact(program))
        fem.assign(form.numbers["eps"], program.numbers["eps"] or ALMOST_BARE)
        for part, rows in zip(fem.arrays(form.load), fem.residual(form), strict=True):
            part[:] = rows
        fem.assign(form.numbers["eps"], program.numbers["eps"])


def _affine(form: Form, i: int) -> tuple[float, float]:
    """Return the unit and the offset of a field's degrees of freedom."""
    unit = float(form.numbers[f"unit {i}"])
    if form.element == "edge":
        return unit * float(form.numbers["length"]), 0.0
    return unit, 0.0 if form.walls[i].ufl_shape else float(form.numbers[f"offset {i}"])


def write(form: Form, fields: list[Any]) -> None:
    """Set the unknown to dimensionless values."""
    for i, (part, values) in enumerate(zip(fem.arrays(form.z), fields, strict=True)):
        unit, offset = _affine(form, i)
        part[:] = offset + unit * values


def read(form: Form) -> list[Any]:
    """Return the dimensionless values of the unknown."""
    scales = [_affine(form, i) for i in range(len(form.walls))]
    pairs = zip(fem.arrays(form.z), scales, strict=True)
    return [(part - offset) / unit for part, (unit, offset) in pairs]


def exact(program: Program) -> list[Any]:
    """Return the manufactured solution. Under a bare law, it has a plug."""
    wall, bump = shapes(program)
    top = 0.7 if program.law == "bare" else np.inf
    fields = [
        np.minimum(w + b / 2, top / 2 + w * (top > 1)) for w, b in zip(wall, bump, strict=True)
    ]
    if program.numbers["gravity"]:
        fields[1] = fields[1] + program.numbers["gravity"] * _depth(program.kind)
    return fields


@functools.cache
def _depth(kind: tuple[str, str, str]) -> Any:
    form = form_for(*kind)
    return fem.arrays(fem.interpolated(form.spaces[1], 1 - form.x[1]))[0]


def shapes(program: Program) -> tuple[list[Any], list[Any]]:
    """Return fields that have the boundary values, and fields that vanish on the boundary."""
    walls, bumps = _unit_shapes(program.kind)
    return [program.numbers["wall"] * wall / 3 for wall in walls], bumps


@functools.cache
def _unit_shapes(kind: tuple[str, str, str]) -> tuple[list[Any], list[Any]]:
    form, shapes = form_for(*kind), []
    x, y, *_ = form.x
    for part, space in zip(form.walls, form.spaces, strict=True):
        wall, bump = (x * x + y) / 2, np.prod([4 * a * (1 - a) for a in form.x]) * (1 + x) / 1.5
        if part.ufl_shape:
            wall = ufl.as_vector([y * y, x * (1 - x), x * y][: len(part)])
            wall = wall * x if form.element == "vector" else wall
            bump = bump * ufl.as_vector([1 - y, x, y][: len(part)])
        unit = float(form.numbers["length"]) if form.element == "edge" else 1
        shapes.append([fem.arrays(fem.interpolated(space, f))[0] / unit for f in (wall, bump)])
    return [wall for wall, _ in shapes], [bump for _, bump in shapes]


def set_guess(program: Program, solve_linear: Any) -> None:
    """Set the unknown to the program's guess."""
    form, (wall, bump) = program.form, shapes(program)
    rng = np.random.default_rng(0)
    write(form, [0 * part for part in wall])
    if program.guess == "zero" and program.kind[2] in ("none", "mass", "advection", "Hall"):
        for part in fem.arrays(form.z):  # other terms would overflow so far from the offset
            part[:] = 0
    elif program.guess == "linear":
        newtonian(program, solve_linear)
    elif program.guess == "near":
        write(form, [u + 0.02 * b for u, b in zip(exact(program), bump, strict=True)])
    elif program.guess == "rough":
        write(
            form,
            [
                w + 0.01 * abs(b).max() * rng.normal(size=w.shape)
                for w, b in zip(wall, bump, strict=True)
            ],
        )
    elif program.guess == "far":
        write(form, [wall[0] + 5 * bump[0], *wall[1:]])


def newtonian(program: Program, solve_linear: Any) -> None:
    """Take one step with a constant viscosity."""
    fem.assign(program.form.numbers["kind"], NEWTONIAN)
    solve_linear()
    fem.assign(program.form.numbers["kind"], program.numbers["kind"])
