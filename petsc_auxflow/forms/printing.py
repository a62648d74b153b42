"""Print a scalarised expression as its author would write it, with its Constants as numbers."""

import functools
import math
from collections import Counter

import numpy as np
import ufl
from ufl import classes as uc

from .algebra import ONE, SAME, Probe
from .evaluate import Program, value_if_uniform
from .invariants import Invariant, Invariants
from .scalarise import Expr, atoms, nodes, operands, rebuild, scalarise, side_of, terminal
from .terminals import is_uniform

_WIDTH = 80
"""A longer expression gives its parts names, and lines of their own."""
_TEST, _SUM, _PRODUCT, _POWER, _ATOM = range(5)
"""How tightly a text holds together."""
_RELATIONS = {
    **{uc.LT: "<", uc.LE: "<=", uc.GT: ">", uc.GE: ">=", uc.EQ: "==", uc.NE: "!="},
    **{uc.AndCondition: "and", uc.OrCondition: "or"},
}
_STRAINS = {
    "{}": lambda u: u,
    "grad({})": ufl.grad,
    "sym(grad({}))": lambda u: ufl.sym(ufl.grad(u)),
    "dev(sym(grad({})))": lambda u: ufl.dev(ufl.sym(ufl.grad(u))),
    "curl({})": ufl.curl,
    "jump({})": ufl.jump,
    "avg({})": ufl.avg,
    "{}('+')": lambda u: u("+"),
}
Text = tuple[str, int]


class _Probe(Probe):
    """Does not lose a regularisation: a sum with a tiny part is like no other expression."""

    def _compute(self, node: Expr) -> float:
        if isinstance(node, uc.Sum):
            small, large = sorted(abs(self(part)) for part in operands(node))
            if 0 < small < SAME**0.5 * large:
                return self._draw(node)
        return super()._compute(node)


class Printer:
    """Prints the expressions of one term. `definitions` gathers the parts that it has named."""

    def __init__(self, names: dict[Expr, str], invariants: Invariants, c: Expr) -> None:
        """`names` has the Functions of a form, and the fields of those that are mixed."""
        self._names, self._invariants, self._c = names, invariants, c
        self.definitions: list[str] = []
        self._texts: dict[Expr, Text] = {c: ("c", _ATOM)}
        self._probes = [_Probe(seed, invariants.skew, true_constants=True) for seed in (1, 2)]
        self._simplified = functools.cache(self._simplify)
        for expr, name in names.items():
            for tensor, text in ((expr, name), (ufl.grad(expr), f"grad({name})")):
                for part in np.ndindex(tensor.ufl_shape):
                    index = str(list(part)) if part else ""
                    self._texts[scalarise(tensor, part)] = text + index, _ATOM
                    for side in "+-":
                        name = f"{text}{index}('{side}')"
                        self._texts[scalarise(tensor(side), part)] = name, _ATOM

    def __call__(self, expr: Expr) -> str:
        """Print a law. Other invariants in it are named like their terms' own."""

        def symbol(invariant: Invariant, _: bool) -> Expr | None:
            if (text := self._usual_name(invariant)) is None:
                return None
            self._texts[stand_in := ufl.Constant(self._c.ufl_domain())] = text, _PRODUCT
            return stand_in

        return self._show(self._simplified(self._invariants.replace(expr, symbol)))[0]

    def invariant(self, invariant: Invariant) -> str:
        """Print an invariant, by its usual name if it has one."""
        expanded = sum(value * math.prod(factors) for factors, value in invariant.table.items())
        spellings = (self._simplified(expr) for expr in (invariant.expr, expanded))
        shortest = min(spellings, key=lambda e: len(nodes(e)))
        return self._usual_name(invariant) or self._show(shortest)[0]

    def _usual_name(self, invariant: Invariant) -> str | None:
        for field, name in self._names.items():
            for text, strain_of in _STRAINS.items() if self._invariants.degree(field) else ():
                try:
                    square = scalarise(ufl.inner(strain_of(field), strain_of(field)))
                except ValueError:  # there is no such strain of this field
                    continue
                if ratio := self._ratio(invariant.expr, square):
                    return f"{ratio:.6g}*".removeprefix("1*") + f"|{text.format(name)}|^2"
        return None

    def _simplify(self, node: Expr) -> Expr:
        """Evaluate what is the same everywhere. UFL then drops the zeros and the ones."""
        if node in self._texts:
            return node
        if (value := value_if_uniform(node)) is not None:
            return ufl.as_ufl(value) if math.isfinite(value) else node
        if isinstance(node, uc.Conditional):
            condition, *branches = operands(node)
            if all(map(is_uniform, atoms(condition))):
                return self._simplified(branches[not Program(condition, None).value()])
        parts = [self._simplified(operand) for operand in operands(node)]
        if isinstance(node, uc.Conditional) and parts[1] == parts[2]:
            return parts[1]
        if isinstance(node, uc.Division | uc.Power) and isinstance(
            parts[isinstance(node, uc.Division)], uc.Zero
        ):
            return node  # which UFL may refuse to write with the zero in it
        node = rebuild(node, parts)
        is_arithmetic = isinstance(node, uc.Sum | uc.Product | uc.Division)
        return self._as_multiple(node) if is_arithmetic else node

    def _as_multiple(self, node: Expr) -> Expr:
        """Undo what expanding the form has done, as in (a + a)/2 or (3x + 1/x)/(3 + 1/x²)."""
        for part in (ONE, *nodes(node)[:-1]):
            if not isinstance(part, uc.Condition) and (ratio := self._ratio(node, part)):
                return (1 if math.isclose(ratio, 1, rel_tol=SAME) else ratio) * part
        return node

    def _ratio(self, a: Expr, b: Expr) -> float | None:
        """Return a / b if that is the same for all values of the atoms."""
        with np.errstate(all="ignore"):
            first, second = (float(probe(a) / probe(b)) for probe in self._probes)
        return first if math.isfinite(first) and math.isclose(first, second, rel_tol=SAME) else None

    def _show(self, node: Expr) -> Text:
        if node not in self._texts:
            while len((text := self._compose(node))[0]) > _WIDTH and self._name_a_part(node):
                pass
            self._texts[node] = text
        return self._texts[node]

    def _name_a_part(self, node: Expr) -> bool:
        parts = [part for part in _flattened(node) if operands(part)]
        longest = max(parts, key=lambda part: len(self._show(part)[0]), default=None)
        name = f"a{len(self.definitions) + 1}"
        if longest is None or len(self._show(longest)[0]) <= 2 * len(name):
            return False
        self.definitions.append(f"{name} = {self._show(longest)[0]}")
        self._texts[longest] = name, _ATOM
        return True

    def _compose(self, node: Expr) -> Text:
        parts, operand = _flattened(node), self._operand
        if isinstance(node, uc.Zero | uc.ScalarValue):
            return f"{float(node):.6g}", _ATOM if float(node) >= 0 else _SUM
        if not parts:
            source, component, order = terminal(node)
            index = str(list(component)) if component else ""
            name = "x" if isinstance(source, uc.SpatialCoordinate) else self._names.get(source)
            side = f"('{side_of(node)}')" if side_of(node) else ""
            return f"{'d' * order}{name or source}{index}{side}", _ATOM
        if isinstance(node, uc.Sum):
            return " + ".join(operand(part, _SUM) for part in parts).replace("+ -", "- "), _SUM
        if isinstance(node, uc.Product):
            factor = math.prod(float(p) for p in parts if isinstance(p, uc.ScalarValue))
            below = [p for p in parts if isinstance(p, uc.Division) and operands(p)[0] == 1]
            powers = Counter(
                p for p in parts if not isinstance(p, uc.ScalarValue) and p not in below
            )
            text = "*".join(
                operand(p, _PRODUCT) if n == 1 else f"{operand(p, _ATOM)}^{n}"
                for p, n in powers.items()
            )
            text = f"{abs(factor):.6g}*{text}".removeprefix("1*" if text else "").removesuffix("*")
            text += "".join(f"/{operand(operands(p)[1], _POWER)}" for p in below)
            return ("-" + text, _SUM) if factor < 0 else (text, _PRODUCT)
        if isinstance(node, uc.Division):
            return f"{operand(parts[0], _PRODUCT)}/{operand(parts[1], _POWER)}", _PRODUCT
        if isinstance(node, uc.Power):
            return f"{operand(parts[0], _ATOM)}^{operand(parts[1], _ATOM)}", _POWER
        if type(node) in _RELATIONS:
            return f" {_RELATIONS[type(node)]} ".join(operand(p, _SUM) for p in parts), _TEST
        name = type(node).__name__.lower().replace("value", "")
        return f"{name}({', '.join(self._show(part)[0] for part in parts)})", _ATOM

    def _operand(self, node: Expr, level: int) -> str:
        text, own = self._show(node)
        return text if own >= level else f"({text})"


def _flattened(node: Expr) -> list[Expr]:
    """Return the operands of a node, and those of a chain of sums or products as one list."""
    if not isinstance(node, uc.Sum | uc.Product):
        return list(operands(node))
    return [p for o in operands(node) for p in (_flattened(o) if type(o) is type(node) else [o])]
