"""The solvers: one file for each update rule, and one driver for all the rest."""
