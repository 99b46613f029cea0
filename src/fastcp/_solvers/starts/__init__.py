"""The points that solvers start from. Imports `steps`."""
