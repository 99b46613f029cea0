"""Judging a model: its diagnostics, its stability and its rank."""
