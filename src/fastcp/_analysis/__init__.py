"""Judging a model: its diagnostics, its stability, its error bars and its rank.

The analyses serve CP, PARAFAC2 and coupled models through `interfaces.py`. Each kind of model has a
file `*_kind.py` for one given model, and a file `*_samples.py` for new fits. CP's solvers are
reached through `_methods/many_fits.py` alone.
"""
