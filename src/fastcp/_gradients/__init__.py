"""Gradients of the CP loss. Solvers contract the tensor through this package alone."""
