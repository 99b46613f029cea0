"""Judging a model: its diagnostics, its stability, its error bars and its rank.

It reaches the solvers through `_methods/many_fits.py` alone.
"""
