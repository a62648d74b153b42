"""A SNES whose callbacks the user has written."""

import numpy as np
import pytest
from forms import p_laplace, scalar
from library import *
from petsc4py import PETSc
from processes import message_of, on_ranks

from petsc_auxflow import attach, preset

from .own import Own, configured
from .test_problems import MUMPS, NEWTON, copy_of, gap, lid_driven, mild

BASIC = NEWTON | {"snes_linesearch_type": "basic"}


def attached(*arguments, **keywords):
    own = Own(*arguments, **keywords)
    attach(own.snes, form=own.form, u=own.u, bcs=own.bcs)
    return own


def heated(size=10):
    """A mild problem with boundary values that are not zero."""
    u, v, _ = scalar(UnitSquareMesh(size, size))
    bc = DirichletBC(u.function_space, SpatialCoordinate(mesh_of(u))[0] / 4, (3, 4))
    return (mild(u, v) - v) * dx, u, [bc]


def newtons(F, u, bcs, **keywords):
    """Return Newton's answer, and start anew."""
    Own(F, u, bcs, NEWTON, **keywords).solve()
    answer, u.x.array[:] = copy_of(u), 0
    return answer


@on_ranks(1, 2)
def test_bare_power_law_from_zero():
    u, v, bc = scalar(UnitIntervalMesh(200))
    own, x = (
        attached((p_laplace(u, v, 1.5) - v) * dx, u, [bc], MUMPS),
        SpatialCoordinate(mesh_of(u)),
    )
    assert own.solve() <= 6 and gap(u, (1 / 8 - abs(x[0] - 0.5) ** 3) / 3) < 1e-3


@on_ranks(1, 2)
def test_blocks_and_nests_with_both_presets():
    energies = []
    for kind, name in ((None, "mumps"), (None, "stokes"), ("nest", "mumps"), ("nest", "stokes")):
        (F, w, bc), u, _ = lid_driven("block", 8)
        own = attached(F, w, [bc], preset(name), kind)
        (mode := own.x.duplicate()).zeroEntries()
        mode.array_w[-w[1].function_space.dofmap.index_map.size_local :] = 1
        mode.normalize()
        own.A.setNullSpace(PETSc.NullSpace().create(vectors=[mode], comm=mode.comm))
        assert own.solve() <= 10 and own.snes.getPythonContext().linear_iterations <= 150
        energies.append(integral(inner(grad(u), grad(u)) * dx))
    problem = make_problem(F, w, bc, BASIC | {"mat_mumps_icntl_24": 1})
    assert steps(problem) <= 2
    assert energies == pytest.approx(4 * [integral(inner(grad(u), grad(u)) * dx)], rel=1e-6)


@on_ranks(2)
def test_solution_vector_that_is_the_unknowns_memory():
    F, u, bcs = heated()
    expected, own = newtons(F, u, bcs), attached(F, u, bcs, preset("gamg"))
    own.snes.solve(None, u.x.petsc_vec)
    assert own.snes.getConvergedReason() > 0 and gap(u, expected) < 1e-7


def test_warm_solves_share_a_matrix():
    u, v, bc = scalar()
    load = Constant(1)
    own, matrices = attached((mild(u, v) - load * v) * dx, u, [bc], MUMPS), 0
    for step in range(8):
        load.value = 1 + step / 50
        own.solve()
        matrices += own.snes.getPythonContext().matrices * (step > 0)
    assert matrices <= 2 and gap(copy_of(u), newtons(own.form, u, [bc])) < 1e-7


@on_ranks(1, 2)
def test_form_or_bcs_that_are_not_theirs_are_found_before_the_first_step():
    F, u, bcs = heated()
    v, V = F.arguments()[0], u.function_space
    other_law = ((0.1 + inner(grad(u), grad(u))) ** -0.26 * inner(grad(u), grad(v)) - v) * dx
    for form, conditions, words in (
        (other_law, bcs, "form that was attached is not this problem's"),
        (F - 0.01 * v * dx, bcs, "form that was attached is not"),
        ((inner(grad(u), grad(v)) - v) * dx, bcs, "form that was attached is not"),
        (F, None, "and all of its bcs"),
        (F, [*bcs, DirichletBC(V, 0, 1)], "bcs that were attached are not"),
        (F, [DirichletBC(V, 1, (3, 4))], "bcs that were attached are not"),
        (F, "walls", "list of DirichletBC"),
    ):
        own = Own(F, u, bcs, MUMPS)
        attach(own.snes, form=form, u=u, bcs=conditions)
        assert words in message_of(own.solve)
        assert own.snes.getIterationNumber() <= 0 and not own.x.norm()
        u.x.array[:] = 0
    assert "form=F, u=u, bcs=bcs" in message_of(
        Own(F, u, bcs, MUMPS | {"snes_auxflow_fallback": False}).solve
    )
    attach((own := Own(F, u, bcs, MUMPS)).snes, form=F, u=Function(V), bcs=bcs)
    assert "does not hold the unknown" in message_of(own.solve)
    attach(own.snes, u=Function(FunctionSpace(mesh_of(u), "CG", 2)))
    assert "in other spaces" in message_of(own.solve)


def test_bcs_of_the_increment_leave_the_boundary_values_of_the_guess():
    F, u, (bc,) = heated()
    expected, rows = newtons(F, u, [bc]), bc.dof_indices()[0]
    bc.set(u.x.array)

    def hold(x, f):
        f.array_w[rows] = 0

    own = Own(F, u, [], MUMPS, after=hold)
    attach(own.snes, form=F, u=u, bcs=DirichletBC(u.function_space, 0, (3, 4)))
    own.solve()
    assert gap(u, expected) < 1e-7


def test_data_that_the_callback_derives_from_the_state():
    u, v, bc = scalar(UnitSquareMesh(10, 10))
    softness = Function(u.function_space)
    F = (exp(-softness) * mild(u, v) - 3 * v) * dx(degree=2)

    def derive():
        softness.x.array[:] = u.x.array

    expected = newtons(ufl.replace(F, {softness: u}), u, [bc])
    attached(F, u, [bc], MUMPS, before=derive).solve()
    assert gap(u, expected) < 1e-6 and np.array_equal(softness.x.array, u.x.array)


def test_jacobian_that_is_picards_missing_or_beside_a_preconditioner():
    F, u, bcs = heated()
    expected, v, du = newtons(F, u, bcs), F.arguments()[0], TrialFunction(u.function_space)
    laplace = inner(grad(du), grad(v)) * dx
    for keywords, options in (({"J": laplace}, {}), ({"P": laplace}, {"ksp_type": "cg"}), ({}, {})):
        u.x.array[:] = 0
        own = attached(F, u, bcs, MUMPS | options, **keywords)
        if not keywords:
            own.snes = configured(PETSc.SNES().create(), MUMPS)
            own.snes.setFunction(own.residual, own.f)
            attach(own.snes, form=F, u=u, bcs=bcs)
        assert own.solve() <= 5 and gap(u, expected) < 1e-7
        assert (own.snes.getKSP().getOperators()[1] == own.P) == ("P" in keywords)


def test_callbacks_of_a_problem_that_are_wrapped(capfd):
    F, u, bcs = heated()

    def point_source(x, f):
        f.array_w[60] -= 0.1

    for after, is_lifted in ((None, True), (point_source, False)):
        expected, problem = newtons(F, u, bcs, after=after), make_problem(F, u, bcs)
        own = Own(F, u, bcs, {}, after=after)
        problem.solver.setFunction(own.residual, problem.b)
        problem.solver.setJacobian(own.jacobian, problem.A)
        steps(problem)
        assert gap(u, expected) < 1e-7
        assert ("residual is not that of the form" in capfd.readouterr().err) != is_lifted
        u.x.array[:] = 0
    problem, expected = make_problem(F, u, bcs), newtons(F, u, bcs)
    problem.solver.setFunction(
        fem.petsc.assemble_residual, problem.b, args=(u, problem.F, problem.J, bcs)
    )
    assert steps(problem) <= 4 and gap(u, expected) < 1e-7
