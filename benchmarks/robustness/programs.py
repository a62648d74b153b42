"""Draw a program: a form, a law, data, units, offsets, a contrast and a guess."""

import functools
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from .forms import KINDS, NEWTONIAN, PLASTIC, POWER, Form

GUESSES = ("zero", "constant", "linear", "near", "rough", "far")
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

    @property
    def form(self) -> Form:
        """The form, which all programs of this kind share."""
        return form_for(*self.kind)


def draw(seed: int, number: int) -> Program:
    """Return a program. The kinds take turns, and all else is random."""
    rng, kind = np.random.default_rng([seed, number]), KINDS[number % len(KINDS)]

    def decades(low: float, high: float, chance: float = 1.0) -> float:
        value = float(10 ** rng.uniform(low, high))
        return value if rng.random() < chance else 1.0

    law = {"kind": POWER, "solvent": 0.0, "yield": 0.0, "p": 2.0, "eps": decades(-5, -1)}
    laws = {
        "thinning": {"p": rng.uniform(1.2, 1.9)},
        "Carreau": {"p": rng.uniform(1.2, 1.8), "eps": decades(-1, 0), "solvent": decades(-3, -1)},
        "thickening": {"p": rng.uniform(2.2, 4), "eps": decades(-2, 0)},
        "steep": {"p": rng.uniform(5, 20), "solvent": decades(-4, -1)},
        "yield": {"p": rng.choice([1.5, 2]), "yield": decades(-1, 0), "eps": decades(-4, -1)},
        "plastic": {"kind": PLASTIC, "yield": decades(-0.5, 0.5), "solvent": decades(-2, -1)},
        "bare": [{"p": 1.5}, {"p": 1.1}, {"yield": decades(-1, 0)}][rng.integers(3)] | {"eps": 0.0},
    }
    name = str(rng.choice([*laws]))
    if name == "bare" and kind[1] == "weak":  # an infinite penalty is no discretisation
        name = "thinning"
    manufactured = name == "bare" or (name != "steep" and rng.random() < 0.4)
    numbers = law | laws[name] | {"extra": decades(-1, 0), "contrast": decades(-3, 5, 0.3)}
    numbers["load"] = (
        0.0
        if rng.random() < 0.15 and not manufactured and kind[2] != "friction"
        else decades(0, 0.7)
    )
    numbers["wall"] = decades(-1, 0) if rng.random() < 0.5 or not numbers["load"] else 0.0
    scaled = float(rng.random() < 0.6)
    units = {"length": decades(-3, 5, scaled)}
    for i in range(3):
        units[f"unit {i}"] = decades(-9, 6, scaled)
        units[f"row {i}"] = decades(-6, 9, scaled)
        units[f"offset {i}"] = units[f"unit {i}"] * (decades(0, 4, 0.3) - 1)
    if kind[2] == "Radau":
        units |= {key.replace("0", "1"): units[key] for key in ("unit 0", "row 0", "offset 0")}
    guesses = [guess for guess in GUESSES if manufactured or guess != "near"]
    return Program(kind, name, numbers, units, manufactured, str(rng.choice(guesses)))


def pose(program: Program, plain: bool = False) -> None:
    """Put a program into its form: in its own units, or in plain ones with no offset."""
    form = program.form
    units = {key: float(not key.startswith("offset")) for key in program.units}
    for key, value in (program.numbers | (units if plain else program.units)).items():
        form.numbers[key].assign(value)
    form.mesh.coordinates.dat.data[:] = form.unit_mesh * float(form.numbers["length"])
    if hasattr(form, "tensor"):
        skew = 2 * program.numbers["extra"]
        form.tensor.assign(np.array([[1, skew], [-skew, 1]]))
    write(form, _shapes(program)[0])
    for wall, part in zip(form.walls, form.z.subfunctions, strict=True):
        wall.dat.data[:] = part.dat.data_ro
    form.load.zero()
    if program.manufactured:
        write(form, exact(program))
        form.numbers["eps"].assign(program.numbers["eps"] or ALMOST_BARE)
        form.load.assign(fd.assemble(form.F))
        form.numbers["eps"].assign(program.numbers["eps"])


def _affine(form: Form, i: int) -> tuple[float, float]:
    """Return the unit and the offset of a field's degrees of freedom."""
    unit = float(form.numbers[f"unit {i}"])
    if form.element == "edge":
        return unit * float(form.numbers["length"]), 0.0
    return unit, 0.0 if form.z.subfunctions[i].ufl_shape else float(form.numbers[f"offset {i}"])


def write(form: Form, fields: list[Any]) -> None:
    """Set the unknown to dimensionless values."""
    for i, (part, values) in enumerate(zip(form.z.subfunctions, fields, strict=True)):
        unit, offset = _affine(form, i)
        part.dat.data[:] = offset + unit * values


def read(form: Form) -> list[Any]:
    """Return the dimensionless values of the unknown."""
    scales = [_affine(form, i) for i in range(len(form.z.subfunctions))]
    pairs = zip(form.z.subfunctions, scales, strict=True)
    return [(part.dat.data_ro - offset) / unit for part, (unit, offset) in pairs]


def exact(program: Program) -> list[Any]:
    """Return the manufactured solution. Under a bare law, it has a plug."""
    wall, bump = _shapes(program)
    top = 0.7 if program.law == "bare" else np.inf
    return [np.minimum(w + b / 2, top / 2 + w * (top > 1)) for w, b in zip(wall, bump, strict=True)]


def _shapes(program: Program) -> tuple[list[Any], list[Any]]:
    """Return fields that have the boundary values, and fields that vanish on the boundary."""
    walls, bumps = _unit_shapes(program.kind)
    return [program.numbers["wall"] * wall / 3 for wall in walls], bumps


@functools.cache
def _unit_shapes(kind: tuple[str, str, str]) -> tuple[list[Any], list[Any]]:
    form, shapes = form_for(*kind), []
    x, y, *_ = form.x
    for part in form.walls:
        wall, bump = (x * x + y) / 2, np.prod([4 * a * (1 - a) for a in form.x]) * (1 + x) / 1.5
        if part.ufl_shape:
            wall, bump = fd.as_vector([y * y, x * (1 - x)]), bump * fd.as_vector([1 - y, x])
        unit = float(form.numbers["length"]) if form.element == "edge" else 1
        shapes.append([fd.Function(part).interpolate(f).dat.data_ro / unit for f in (wall, bump)])
    return [wall for wall, _ in shapes], [bump for _, bump in shapes]


def set_guess(program: Program, solve_linear: Any) -> None:
    """Set the unknown to the program's guess."""
    form, (wall, bump) = program.form, _shapes(program)
    rng = np.random.default_rng(0)
    write(form, [0 * part for part in wall])
    if program.guess == "zero" and program.kind[2] in ("none", "mass", "advection", "Hall"):
        form.z.zero()  # other terms would overflow so far from the offset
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
    program.form.numbers["kind"].assign(NEWTONIAN)
    solve_linear()
    program.form.numbers["kind"].assign(program.numbers["kind"])
