"""Strains, forces and the viscous part of S, from tables of an element and with no form."""
