"""Reads a viscosity law out of a UFL form. It imports no finite element library."""
