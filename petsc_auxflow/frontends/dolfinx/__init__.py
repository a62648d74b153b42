"""The front end for DOLFINx."""
