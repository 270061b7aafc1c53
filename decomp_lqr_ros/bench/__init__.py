"""The cases of ``decomp-lqr bench``. Each yields tables, and may add points to the curves."""
