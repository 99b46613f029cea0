"""Judging a model: its diagnostics, its stability and its rank.

It reaches the solvers through `_solvers/fits.py` alone.
"""
