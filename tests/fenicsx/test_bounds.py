"""Bounds on the unknown under DOLFINx."""

import numpy as np
import pytest
from forms import scalar
from library import *
from processes import message_of, on_ranks

from fenicsx.test_problems import copy_of, gap, lid_driven, plugin, remove_constant_pressure
from petsc_auxflow import preset


def bounded(problem, lower, upper):
    vectors = problem.x.duplicate(), problem.x.duplicate()
    for vector, values in zip(vectors, (lower, upper), strict=True):
        vector.array[:] = values
    problem.solver.setVariableBounds(*vectors)
    return problem


@on_ranks(1, 2)
def test_answer_is_that_of_vinewtonrsls():
    u, v, _ = scalar()
    bc, smooth = DirichletBC(space_of(u), 0.01, "on_boundary"), inner(grad(u), grad(v))
    lifted = (0.1 + inner(grad(u), grad(u))) * smooth
    for flux in (lifted, smooth, (1 + u**2) * smooth):
        F, u.x.array[:] = (flux - 5 * v) * dx, 0.01
        steps(
            bounded(
                make_problem(F, u, bc, preset("mumps") | {"snes_type": "vinewtonrsls"}), -1, 0.1
            )
        )
        expected = copy_of(u)
        for name in ("mumps", "gamg", "bddc")[: 2 + (flux is lifted)]:
            u.x.array[:] = 0
            steps(problem := bounded(make_problem(F, u, bc, preset(name)), -1, 0.1))
            assert gap(u, expected) < 1e-6 and u.x.array.max() == 0.1
            assert np.array_equal(plugin(problem).contact().x.array < 0, u.x.array == 0.1)
    u.x.array[:] = 0.3
    problem = bounded(make_problem(F, u, bc), 0.1, 0.2)
    assert "Dirichlet" in message_of(problem.solve) and np.all(u.x.array == 0.3)


@on_ranks(1, 2)
def test_blocks():
    energies = []
    for kind, name in (("block", "mumps"), ("nest", "mumps"), ("nest", "stokes")):
        arguments, u, keywords = lid_driven(kind)
        problem = make_problem(*arguments, preset(name), **keywords)
        remove_constant_pressure(problem)
        x, y, _ = u.function_space.tabulate_dof_coordinates()[: u.x.index_map.size_local].T
        weir = 2 * np.flatnonzero(np.isclose(x, 0.5) & (y > 0.5))
        lower = np.full(problem.x.getLocalSize(), -np.inf)
        lower[weir] = -0.03
        steps(bounded(problem, lower, np.inf))
        assert mesh_of(u).comm.allreduce(u.x.array[weir].min(initial=0), op=min) == -0.03
        assert not plugin(problem).reaction()[1].x.array.any()
        energies.append(integral(inner(grad(u), grad(u)) * dx))
    assert energies == pytest.approx(3 * energies[:1], rel=1e-6)
