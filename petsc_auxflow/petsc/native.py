"""The few functions of PETSc that petsc4py does not wrap, called through ctypes."""

import ctypes
import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

Int, Real = np.ctypeslib.as_ctypes_type(PETSc.IntType), ctypes.c_double
Pointer = ctypes.c_void_p
_Memory = ctypes.c_char * 2**62
_ARG_WRONG = 62
"""PETSC_ERR_ARG_WRONG"""


@functools.cache
def _library() -> ctypes.PyDLL:
    return ctypes.PyDLL(PETSc.__file__)  # petsc4py's module, and so the PETSc that it links to


def call(name: str, *arguments: object) -> None:
    """Call a function. petsc4py's objects stand for their handles."""
    given = (Pointer(a.handle) if isinstance(a, PETSc.Object) else a for a in arguments)
    if code := getattr(_library(), name)(*given):
        raise PETSc.Error(code)


def succeeds(name: str, source: PETSc.Object, *arguments: object) -> bool:
    """Call a getter that fails for what is not set. An exception would hold on to the frames."""
    PETSc.Sys.pushErrorHandler("return")
    code = getattr(_library(), name)(Pointer(source.handle), *arguments)
    PETSc.Sys.popErrorHandler()
    return not code


def get(name: str, source: Any, kind: Any = Pointer, *ignored: None) -> Any:
    """Return the first output of a getter."""
    result = kind()
    call(name, source, ctypes.byref(result), *ignored)
    return result.value


def array_at(pointer: Any, size: int) -> Any:
    """View PETSc's memory. NumPy's `as_array` makes a type for each size, and never frees it."""
    kind = np.dtype(pointer._type_)
    if not size:
        return np.empty(0, kind)
    address = ctypes.addressof(pointer.contents)
    return np.frombuffer(memoryview(_Memory.from_address(address)), kind, size)


@contextmanager
def without_traps() -> Iterator[None]:
    """Suspend -fp_trap. AuxFlow's own steps count on infinity and NaN, to find where a law ends."""
    call("PetscFPTrapPush", 0)
    try:
        yield
    finally:
        call("PetscFPTrapPop")


def wrapped(handle: Pointer) -> PETSc.Object:
    """Return petsc4py's object for a handle."""
    holder = PETSc.Vec().create(PETSc.COMM_SELF)
    call("PetscObjectCompose", holder, b"object", handle)
    found = holder.query("object")
    holder.destroy()
    return found


def type_of_ts(snes: PETSc.SNES) -> str | None:
    """Return the type of the TS whose stages a SNES solves, if there is one."""
    function, ts = Pointer(), Pointer()
    call("SNESGetFunction", snes, None, ctypes.byref(function), ctypes.byref(ts))
    if function.value != ctypes.cast(_library().SNESTSFormFunction, Pointer).value:
        return None
    return str(get("TSGetType", ts, ctypes.c_char_p).decode())


def computes_jacobian(snes: PETSc.SNES) -> bool:
    """Tell whether a SNES has a function for its Jacobian, perhaps from its DM."""
    call("SNESGetJacobian", snes, None, None, ctypes.byref(function := Pointer()), None)
    return bool(function.value)


def has_jacobian(snes: PETSc.SNES) -> bool:
    """Tell whether the user has given a Jacobian that their linear solver can work with."""
    matrix = snes.getJacobian()[1]
    if snes.getKSP().getPC().getType() == "bddc":
        return bool(matrix) and matrix.getType() == "is"
    return bool(matrix) or computes_jacobian(snes)


def checks_domain(snes: PETSc.SNES) -> bool:
    """Tell whether a SNES heeds SNESSetJacobianDomainError."""
    return bool(get("SNESGetCheckJacobianDomainError", snes, ctypes.c_bool))


def forces_iteration(snes: PETSc.SNES) -> bool:
    """Tell whether a SNES must take a step from any guess."""
    return bool(get("SNESGetForceIteration", snes, ctypes.c_bool))


def has_objective(snes: PETSc.SNES) -> bool:
    """Tell whether a SNES has an objective for its line search."""
    return bool(get("SNESGetObjective", snes, Pointer, None))


def set_up_matrices_once(snes: PETSc.SNES) -> None:
    """Give a SNES the matrices and the default Jacobian that newtonls would have set up."""
    if not snes.getJacobian()[1] or not snes.getAttr("auxflow_has_matrices"):
        snes.setUpMatrices()
        snes.setAttr("auxflow_has_matrices", True)
    matrix = snes.getJacobian()[1].getType()
    if not computes_jacobian(snes):
        default = "SNESComputeJacobianDefault" + "Color" * ("dense" not in matrix)
        call("SNESSetJacobian", snes, None, None, getattr(_library(), default), None)


def has_operators(pc: PETSc.PC) -> bool:
    """Tell whether a PC has a matrix, which it has not before a solve or after a reset."""
    flag = ctypes.c_int()
    call("PCGetOperatorsSet", pc, ctypes.byref(flag), None)
    return bool(flag.value)


def has_splits(pc: PETSc.PC) -> bool:
    """Tell whether a fieldsplit has been given its rows."""
    return succeeds("PCFieldSplitGetISByIndex", pc, Int(0), (Pointer * 1)())


def reuses_preconditioner(ksp: PETSc.KSP) -> bool:
    """Tell whether a KSP keeps its preconditioner when the matrix changes."""
    return bool(get("KSPGetReusePreconditioner", ksp, ctypes.c_bool))


def lags(snes: PETSc.SNES) -> tuple[int, int]:
    """Return -snes_lag_jacobian and -snes_lag_preconditioner."""
    return get("SNESGetLagJacobian", snes, Int), get("SNESGetLagPreconditioner", snes, Int)


@contextmanager
def without_lags(snes: PETSc.SNES) -> Iterator[None]:
    """Make a SNES assemble whenever it is asked to."""
    setters = "SNESSetLagJacobian", "SNESSetLagPreconditioner"
    lagging = {setter: lag for setter, lag in zip(setters, lags(snes), strict=True) if lag != 1}
    for setter in lagging:
        call(setter, snes, Int(1))
    try:
        yield
    finally:
        for setter, lag in lagging.items():
            call(setter, snes, Int(lag))


def pattern_of(matrix: PETSc.Mat) -> int:
    """Return a number that changes whenever a matrix's pattern of entries does."""
    return int(get("MatGetNonzeroState", matrix, ctypes.c_int64))


def begin_traceback(message: str) -> None:
    """Give PETSc's error its text, which petsc4py would leave as "error code 101"."""
    text, here = message.replace("%", "%%").encode(), Pointer(MPI._handleof(MPI.COMM_SELF))
    _library().PetscError(here, 0, b"AuxFlow", b"petsc_auxflow", _ARG_WRONG, 0, text)
