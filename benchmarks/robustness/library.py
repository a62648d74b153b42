"""The few verbs in which the programs are written, from whichever library is installed."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

IS_FIREDRAKE = find_spec("dolfinx") is None
fem: Any = import_module(".with_firedrake" if IS_FIREDRAKE else ".with_dolfinx", __package__)
