"""Vectorised scalar numerics that know nothing of PETSc or of meshes."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Index = NDArray[np.intp]

TINY = 1e-280
"""Stands in for a squared strain rate of zero, at which many laws are 0/0."""
