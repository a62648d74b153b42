"""Measurements: the paper's results, and the comparison with other solvers."""
