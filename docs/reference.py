"""Print docs/python.md, from the docstrings: python docs/reference.py"""

import ast
import inspect
import itertools
import re
import textwrap
from collections.abc import Iterator

import petsc_auxflow
from petsc_auxflow import laws

NOT_FOR_USERS = {
    *("create", "destroy", "setFromOptions", "setUp", "reset", "view", "solve", "step"),
    *("apply", "applyTranspose", "form", "formSNESFunction", "digest", "covered_c"),
}
"""PETSc calls these, or the command does."""
INTRODUCTION = """\
# The Python interface

This page is made from the docstrings. These names, the [options](options.md) and the `auxflow`
command are the public interface, and a program that uses them keeps working in later releases.

PETSc makes the solvers and preconditioners from their names in the options. To reach one from
Python, call `getPythonContext()` on its SNES, TS or PC."""


def prose(text: str | None) -> str:
    """Keep Markdown from taking the signs of a formula for its own."""
    lines = inspect.cleandoc(text or "").splitlines()
    return "\n".join(x if x.startswith("    ") else re.sub(r"[*<]", r"\\\g<0>", x) for x in lines)


def call(name: str, function: object) -> str:
    """Return a name with its parameters and their defaults."""
    given = inspect.signature(function).parameters.values()
    plain = [each.replace(annotation=each.empty) for each in given if each.name != "self"]
    return f"{name}{inspect.Signature(plain)}"


def members(kind: type) -> Iterator[tuple[str, str]]:
    """Yield the public attributes and methods that a class itself documents."""
    (tree,) = ast.parse(textwrap.dedent(inspect.getsource(kind))).body
    for node in tree.body:
        if isinstance(node, ast.FunctionDef) and node.name == "__init__":
            yield from attributes(node.body)
        elif isinstance(node, ast.FunctionDef) and node.name not in NOT_FOR_USERS:
            member = getattr(kind, node.name)
            yield call(node.name, member) if callable(member) else node.name, member.__doc__
    yield from attributes(tree.body)


def attributes(body: list[ast.stmt]) -> Iterator[tuple[str, str]]:
    """Yield each assignment that a string follows."""
    for node, after in itertools.pairwise(body):
        if isinstance(node, ast.Assign | ast.AnnAssign) and isinstance(after, ast.Expr):
            target = node.target if isinstance(node, ast.AnnAssign) else node.targets[0]
            if isinstance(after.value, ast.Constant):
                yield ast.unparse(target).removeprefix("self."), after.value.value


def entry(name: str, thing: object) -> Iterator[str]:
    """Yield the paragraphs on one class or function."""
    is_called = inspect.isfunction(thing) or issubclass(thing, laws.Law) and thing is not laws.Law
    yield f"### `{name}`"
    if is_called:
        yield textwrap.fill(
            call(name, thing), 90, initial_indent=" " * 4, subsequent_indent=" " * 8
        )
    yield prose(thing.__doc__)
    kinds = [thing, *(b for b in getattr(thing, "__bases__", ()) if b.__name__ == "Plugin")]
    found = [pair for kind in kinds if inspect.isclass(kind) for pair in members(kind)]
    if lines := [f"- `{n}`: {' '.join(prose(text).split())}" for n, text in found if n[0] != "_"]:
        yield "\n".join(lines)


def page() -> str:
    """Return the whole page."""
    parts = [INTRODUCTION]
    top = [name for name in petsc_auxflow.__all__ if name != "laws"]
    for module, names in ((petsc_auxflow, top), (laws, laws.__all__)):
        parts.append(f"## `{module.__name__}`")
        parts += [part for name in names for part in entry(name, getattr(module, name))]
    return "\n\n".join(parts)


if __name__ == "__main__":
    print(page())
