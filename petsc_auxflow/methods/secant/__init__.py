"""The default scheme, which docs/theory.md derives. `scheme.py` has its six steps."""
