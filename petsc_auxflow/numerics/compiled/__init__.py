"""Kernels in C: how they are built and kept, and how formulas at the points become one."""
