"""Time, memory and scaling, against the strongest other solvers."""
