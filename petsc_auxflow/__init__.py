"""A PETSc solver for equations whose viscosity depends on the strain rate.

    -snes_type python -snes_python_type petsc_auxflow.AuxFlow

The method is due to Zampini, Boffi, Dovletov and Markowich. The names below and the module
`petsc_auxflow.laws` are the public interface. They load on first use, so importing the
package neither initialises PETSc nor imports Firedrake.
"""

import importlib
import sys
from typing import Any

__version__ = "0.2.0"

_HOMES = {
    "AuxFlow": "snes",
    "AuxFlowError": "errors",
    "AuxFlowTS": "ts",
    "PCLowOrder": "low_order",
    "PCSchur": "schur",
    "PCViscousMass": "linear.multigrid.mass",
    "attach": "attachment",
    "preset": "presets",
}
__all__ = [*_HOMES, "laws"]


def __getattr__(name: str) -> Any:
    if name == "laws":
        return importlib.import_module(".laws", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = _HOMES[name]
    if name.startswith(("AuxFlow", "PC")) and home != "errors":
        # First, as the other modules cannot even be imported with every PETSc.
        importlib.import_module(".petsc.runtime", __name__).check_petsc()
    if name == "PCViscousMass" and "firedrake" in sys.modules:
        home = "frontends.firedrake.mass"
    return getattr(importlib.import_module(f".{home}", __name__), name)
