"""The points that solvers start from, and the subspaces that those points are drawn from."""
