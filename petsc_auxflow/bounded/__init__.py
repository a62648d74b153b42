"""Bounds on the unknown, as docs/bounds.md describes them."""
