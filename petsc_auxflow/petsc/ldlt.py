"""A PC of our own that stands in for an LU by MUMPS: an LDLᵀ, or one in Python for fewer rows.

The user's is back in the KSP whenever a matrix of theirs may come, which need not be symmetric.
"""

from petsc4py import PETSc


def users_pc(ksp: PETSc.KSP) -> PETSc.PC:
    """Return the PC that is not ours."""
    return ksp.getAttr("auxflow_lu") or ksp.getPC()


def can_stand_in(ksp: PETSc.KSP, kind: str = "cholesky") -> bool:
    """Tell whether a KSP has such an LU. For LDLᵀ, all our matrices must have been symmetric."""
    pc = users_pc(ksp)
    is_lu = pc.getType() == "lu" and pc.getFactorSolverType() == "mumps"
    return is_lu and not (kind == "cholesky" and ksp.getAttr("auxflow_is_skew"))


def stand_in(ksp: PETSc.KSP, matrix: PETSc.Mat, kind: str = "cholesky") -> None:
    """Put ours in for a matrix, with any factor that it has of that."""
    stand_down(ksp)
    own = ksp.getAttr("auxflow_ldlt")
    if own is None or own.getOperators()[0] != matrix or own.getType() != kind:
        release(ksp)
        ksp.setAttr("auxflow_ldlt", own := PETSc.PC().create(ksp.comm))
        own.setOptionsPrefix(ksp.getPC().getOptionsPrefix())
        own.setType(kind)
        own.setFactorSolverType("mumps")
    ksp.setAttr("auxflow_lu", ksp.getPC())
    ksp.setPC(own)
    ksp.setOperators(matrix, matrix)


def stand_down(ksp: PETSc.KSP) -> None:
    """Put the user's back."""
    if is_in(ksp):
        ksp.setPC(ksp.getAttr("auxflow_lu"))
        ksp.setAttr("auxflow_lu", None)


def release(ksp: PETSc.KSP) -> None:
    """Do so, and free our factor, which a reset of the KSP does not reach."""
    stand_down(ksp)
    if own := ksp.getAttr("auxflow_ldlt"):
        own.destroy()
        ksp.setAttr("auxflow_ldlt", None)


def give_up(ksp: PETSc.KSP) -> None:
    """Do that for good."""
    release(ksp)
    ksp.setAttr("auxflow_is_skew", True)


def is_in(ksp: PETSc.KSP) -> bool:
    """Tell whether ours is in the KSP."""
    return ksp.getAttr("auxflow_lu") is not None


def view(ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
    """Show ours, if there is one."""
    if (own := ksp.getAttr("auxflow_ldlt")) and viewer.getType() == PETSc.Viewer.Type.ASCII:
        viewer.pushASCIITab()
        own.view(viewer)
        viewer.popASCIITab()
