"""What the benchmarks compare AuxFlow with must work, or they would flatter it."""

import pytest
from firedrake.petsc import PETSc

from benchmarks.speed.linear_solvers import solve
from petsc_auxflow.driver.parallel import cause_of


def cavity(**options):
    return solve(options=options, case="cavity", n=3, law=["Bingham", 1, 2, 1e-3], linear="stokes")


class Misspelt:
    def apply(self, pc, x, y):
        x.cpoy(y)


@pytest.mark.parametrize("kind", ["PlainMass", "WeightedBFBT", "ScaledBFBT"])
def test_other_preconditioners_of_the_pressure_give_the_same_flow(kind):
    run = cavity(fieldsplit_1_pc_python_type=f"benchmarks.speed.bfbt.{kind}")
    assert run["converged"]
    assert run["norm"] == pytest.approx(cavity()["norm"], rel=1e-4)


def test_a_bug_in_a_baseline_is_not_recorded_as_its_failure():
    with pytest.raises(PETSc.Error) as caught:
        cavity(fieldsplit_1_pc_python_type=f"{__name__}.Misspelt")
    assert isinstance(cause_of(caught.value), AttributeError)
