"""The problem that solvers minimise, and the steps that they take: sweeps, Newton's and L-BFGS."""
