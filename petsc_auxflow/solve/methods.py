"""The methods that the plan names, as they are put together for a solve. None says it has none."""

from ..methods.bounded.front import Affine, Bounded
from ..methods.bounded.semismooth import Semismooth
from ..methods.method import Method
from ..methods.newton import Newton
from ..methods.paper import papers_scheme
from ..methods.picard import Picard
from ..methods.secant.scheme import Secant
from ..methods.secant.wrappers import Cold, OnBranch, Reusing
from ..methods.warm import Warm
from ..petsc import native
from .run import Run
from .unchanged import suits_petscs_solvers


def is_understood(run: Run) -> bool:
    """Tell whether a law is lifted, or is the p = 2 of a definite linear form within bounds."""
    return bool(run.flow.problem.terms or (run.flow.box and run.flow.problem.is_definite))


def secant(run: Run, is_wary: bool = False, is_whole: bool = False) -> Method | None:
    """Our own steps."""
    flow, outset = run.flow, run.outset
    if not is_understood(run):
        return None
    if not flow.problem.terms:
        return Bounded(Affine(flow), flow, outset)
    method: Method = Secant(flow, outset, is_wary, is_whole)
    method = Warm(Cold(Reusing(method, flow, outset), flow, outset), flow, outset)
    method = OnBranch(method, flow, outset) if is_wary else method
    return Bounded(method, flow, outset) if flow.box else method


def wary_secant(run: Run) -> Method | None:
    """The same, for as long as the law rises and the branch is that of the guess."""
    return secant(run, is_wary=True)


def whole_secant(run: Run) -> Method | None:
    """The same with no search, which cannot see how a law depends on the unknown itself.

    From a guess that is near, the chord alone holds back the points that overshoot.
    """
    problem = run.flow.problem
    is_fit = (
        problem.terms and not problem.traits.has_fixed_laws and run.outset.history.x is not None
    )
    return secant(run, is_wary=True, is_whole=True) if is_fit else None


def newton(run: Run) -> Method:
    """The user's own Newton's method."""
    return Newton(run.flow, run.outset.guess, backtracking=False, guarded=False)


def backtracking(run: Run) -> Method:
    """Newton's method with backtracking, which may be their own."""
    is_theirs = run.snes.getLineSearch().getType() == "bt"
    return Newton(run.flow, run.outset.guess, backtracking=not is_theirs, guarded=False)


def searching_newton(run: Run) -> Method:
    """Theirs, unless it takes full steps. Those seldom serve where our own have not."""
    search = run.snes.getLineSearch()
    is_full = native.get("SNESLineSearchGetDamping", search, native.Real) == 1
    return (backtracking if is_full and search.getType() in ("basic", "none") else newton)(run)


def guarded_newton(run: Run) -> Method | None:
    """Newton's method for a form that has no law, but invariants that may be 0/0."""
    is_new = run.flow.problem.can_lag and not run.flow.problem.terms
    return Newton(run.flow, run.outset.guess, backtracking=True, guarded=True) if is_new else None


def semismooth(run: Run) -> Method | None:
    """PETSc's other solver for bounds."""
    suits = run.flow.box and run.flow.problem.has_jacobian() and suits_petscs_solvers(run.snes)
    return Semismooth(run.flow) if suits else None


def picard(run: Run) -> Method | None:
    """Picard's method, if there is a form to lag."""
    return Picard(run.flow) if run.flow.problem.can_lag else None


def papers(run: Run) -> Method | None:
    """The scheme of the paper that the options name."""
    return papers_scheme(run.flow, run.outset.settings)
