"""The compiled tables, against DOLFINx's assembly."""

from mpi4py import MPI  # noqa: F401  # isort: skip (the wheel needs it first)

import numpy as np
from dolfinx import fem, la
from dolfinx.fem.petsc import assign
from drawn import assert_same, residual
from library import *
from processes import on_ranks

MESHES = [
    lambda: UnitIntervalMesh(11),
    lambda: UnitSquareMesh(5, 3),
    lambda: UnitSquareMesh(5, 3, quadrilateral=True),
    lambda: UnitCubeMesh(3, 2, 2),
    lambda: UnitCubeMesh(3, 2, 2, hexahedral=True),
]
KINDS = ["scalar", "vector", "mixed", "blocks", "nest", "baij"]


def check_draw(number):
    """The cells and the kinds of matrix go round, and the rest is drawn."""
    rng, kind = np.random.default_rng(number), KINDS[number % len(KINDS)]
    mesh = MESHES[number % len(MESHES)]()
    is_flow, dimension = kind in KINDS[2:5], mesh.geometry.dim
    degree = int(rng.integers(1 + is_flow, 4 if dimension < 3 else 3))
    V = (FunctionSpace if kind == "scalar" else VectorFunctionSpace)(mesh, "CG", degree)
    spaces = [V, FunctionSpace(mesh, "CG", 1)][: 1 + is_flow]
    spaces = [MixedFunctionSpace(spaces)] if kind == "mixed" else spaces
    unknowns = fields = list(map(Function, spaces))
    tests = (
        TestFunctions(ufl.MixedFunctionSpace(*spaces)) if spaces[1:] else [TestFunction(*spaces)]
    )
    if kind == "mixed":
        fields, tests, V = split(*unknowns), split(*tests), spaces[0].sub(0)
    strain = "grad" if kind == "scalar" else rng.choice(["grad", "sym", "shelf"])
    given = SpatialCoordinate(mesh), dx(degree=2 * degree), strain
    pressures = (fields[1], tests[1]) if is_flow else None
    F, viscous = residual(fields[0], tests[0], *given, pressures, rng.random() < 0.3)
    last = V.sub(0) if kind != "scalar" and dimension > 1 else V
    bcs = [DirichletBC(V, 0, 1), DirichletBC(last, 0, 2)][: rng.integers(3)]
    inside = mesh.geometry.x[:, :dimension]
    inside += 0.05 * np.sin(3 * inside.sum(axis=1, keepdims=True) + np.arange(dimension))
    F, u = (extract_blocks(F), unknowns) if spaces[1:] else (F, *unknowns)
    problem = make_problem(F, u, bcs, kind=kind if kind in KINDS[4:] else None)
    for field in unknowns:
        field.x.array[:] = np.random.default_rng([number, mesh.comm.rank]).random(
            field.x.array.size
        )
        for bc in bcs if field is unknowns[0] else ():
            bc.set(field.x.array)
        field.x.scatter_forward()
    forces = fem.assemble_vector(fem.form(extract_blocks(viscous)[0] if spaces[1:] else viscous))
    forces.scatter_reverse(la.InsertMode.add)
    owned, whole = forces.index_map.size_local * forces.block_size, np.zeros(problem.x.local_size)
    whole[:owned] = forces.array[:owned]
    assign(u, problem.x)
    assert_same(problem.solver, problem.x, whole)


@on_ranks(1, 3)
def test_matrix_and_forces_are_those_of_the_form():
    for number in range(7):
        check_draw(number)
