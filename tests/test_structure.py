"""The rules of docs/architecture.md."""

import ast
import graphlib
from collections import defaultdict

import numpy as np
import pytest
from firedrake import *
from forms import CATALOGUE, p_laplace, scalar
from processes import ENVIRONMENT, ROOT, python
from solvers import *

from petsc_auxflow.core.step import Linearisation
from petsc_auxflow.frontends.choice import front_end_for
from petsc_auxflow.frontends.firedrake.context import activated
from petsc_auxflow.numerics.points import Ranks
from petsc_auxflow.options import Settings


def test_reading_ufl_needs_no_finite_element_library():
    names = [path.stem for path in ROOT.glob("petsc_auxflow/forms/[a-z]*.py")]
    program = "".join(f"import petsc_auxflow.forms.{name}; " for name in names)
    loaded = python(
        "-c", program + "import sys; print(*sys.modules)", env=ENVIRONMENT
    ).stdout.split()
    assert "ufl" in loaded and not {"firedrake", "finat", "petsc4py"} & set(loaded)


PACKAGE = ROOT / "petsc_auxflow"
LAYERS = """errors numerics text laws options presets petsc schur forms core linear methods solve
frontends attachment low_order automatic plugin snes ts __init__ trial driver __main__"""


def imported(path):
    """An import inside a function counts too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            home = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                files = home / f"{alias.name}.py", home / "__init__.py", home.with_suffix(".py")
                yield next(file for file in files if file.exists())


def test_no_modules_import_each_other():
    graph = {path: {*imported(path)} for path in PACKAGE.rglob("*.py")}
    assert len([*graphlib.TopologicalSorter(graph).static_order()]) == len(graph)


def test_folders_import_only_downwards():
    def layer(path):
        return LAYERS.split().index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))

    pairs = ((path, other) for path in PACKAGE.rglob("*.py") for other in imported(path))
    assert not [(path, other) for path, other in pairs if layer(other) > layer(path)]


def test_unrelated_classes_have_different_names():
    """The front ends of Firedrake and DOLFINx have twins."""
    homes = defaultdict(set)
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ClassDef):
                is_twin = node.name == "PCViscousMass"  # which Firedrake has its own of
                homes[node.name].add(
                    "host" if path.parent.name in ("firedrake", "dolfinx") or is_twin else path
                )
    assert not {name: paths for name, paths in homes.items() if len(paths) > 1}


def test_methods_wrap_each_other_and_do_not_inherit():
    classes = [
        node
        for path in PACKAGE.glob("methods/**/*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ClassDef) and "step" in (getattr(n, "name", "") for n in node.body)
    ]
    assert len(classes) > 8 and [node.name for node in classes if node.bases] == ["Method"]


@pytest.mark.parametrize("has_bounds", [False, True])
def test_reading_an_attribute_neither_assembles_nor_communicates(has_bounds, monkeypatch):
    u, v, bc = scalar()
    solver, read = solved((p_laplace(u, v, 3) - (load := Constant(1)) * v) * dx, u, bc), []

    def read_all(snes, *_):
        run = plugin(solver)._run
        flow, accuracy = run.flow, run.verdict._accuracy(run.last)
        with monkeypatch.context() as patch:
            patch.setattr(Ranks, "_reduce", None)
            patch.setattr(op2.Parloop, "__call__", None)
            for owner in (run, run.last, accuracy, flow, flow.problem, flow.box, flow.linear):
                read.extend(getattr(owner, name, None) for name in dir(owner) if name != "_kept")

    solver.snes.setMonitor(read_all)
    load.assign(1.1)
    solver.solve(bounds=(Function(u).assign(0), Function(u).assign(0.1)) if has_bounds else None)
    assert len(read) > 200


def test_thresholds_have_names():
    """A number far from 1 in a function is a threshold, or a datum of a built-in case."""
    found = [
        f"{path.name}:{node.lineno}"
        for path in ROOT.glob("petsc_auxflow/**/*.py")
        if path.name not in ("cases.py", "builtin.py")
        for text in [path.read_text()]
        for function in ast.walk(ast.parse(text))
        if isinstance(function, ast.FunctionDef)
        for node in ast.walk(function)
        if isinstance(node, ast.Constant) and isinstance(node.value, float)
        if "e" in ast.get_source_segment(text, node) or 0 < node.value <= 0.1
    ]
    assert not found


def test_only_a_step_moves_the_guess():
    F, u, bc = CATALOGUE["huge_guess"][0]()
    bc.apply(u)
    guess, solver = u.dat.data_ro.copy(), make_solver(F, u, bc, {"snes_max_it": 0})
    assert outcome(solver) == "DIVERGED_MAX_IT" and np.array_equal(u.dat.data_ro, guess)


@pytest.mark.parametrize("name", ["shallow_ice_depends_on_the_unknown", "nitsche_boundary"])
def test_answers_of_a_problem_do_not_depend_on_their_order(name):
    F, u, bcs = CATALOGUE[name][0]()
    rng = np.random.default_rng(0)
    with activated(make_solver(F, u, bcs)) as snes, Function(u).dat.vec as layout:
        problem, guess = front_end_for(snes, Settings(), None).pose(snes, layout)
        a, b = (problem.measure(rng.uniform(1, 2, guess.x.size))[0] for _ in range(2))
        cold = Linearisation(b, b.q, b.q, 3 * b.q, cold=True)

        def matrix(linearisation):
            with problem.complement(linearisation) as complement:
                return complement.matrix[:, :]

        questions = [
            lambda: a.points.law.mu(a.q),
            lambda: problem.measure(a.x, b.x)[1].copy(),
            lambda: problem.residual(b.x),
            lambda: problem.frozen_residual(b.x, Linearisation.frozen(a, a.q)),
            lambda: problem.frozen_residual(a.x, cold),
            lambda: matrix(Linearisation.frozen(a, a.q)),
            lambda: matrix(cold),
        ]
        answers = [question() for question in questions]
        for i in rng.integers(len(questions), size=30):
            assert np.array_equal(questions[i](), answers[i])


def test_users_callback_runs_once_for_each_iterate():
    u, v, bc = scalar()
    calls = []
    solver = make_solver((p_laplace(u, v, 4) - v) * dx, u, bc, pre_function_callback=calls.append)
    count = solves(solver)
    assert count + 1 <= len(calls) <= count + 5  # the start and the verdict probe the residual


def test_overshooting_first_solve_is_not_shown_as_an_iterate():
    F, u, bc = CATALOGUE["steep_law_with_boundary_values_and_load"][0]()
    solver = make_solver(F, u, bc, {"snes_max_it": 1})
    solver.snes.setConvergenceHistory()
    outcome(solver)
    guess, first = solver.snes.getConvergenceHistory()[0]
    assert first < 1e-50 * guess and plugin(solver).matrices == 1
