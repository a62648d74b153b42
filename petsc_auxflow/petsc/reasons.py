"""PETSc's converged reasons, and the failure that carries one to the end of a solve."""

from petsc4py import PETSc

Reason = PETSc.SNES.ConvergedReason


class Diverged(Exception):
    """Ends a method, on every rank. Its `reason` is its kind, and its text is the cause."""

    def __init__(self, reason: int, cause: str, *, final: bool = False) -> None:
        super().__init__(cause)
        self.reason, self.final = reason, final
        """A failure is final if the user has said so, or if there is no solution."""

    def detached(self) -> "Diverged":
        """Return this to keep, less its traceback, whose frames would hold on to the solver."""
        self.__context__ = None
        return self.with_traceback(None)


def name_of(reason: int, kind: type = Reason) -> str:
    """Return the name of a converged reason of a SNES, or of another kind."""
    return next((k for k, v in vars(kind).items() if "VERGED" in k and v == reason), str(reason))
