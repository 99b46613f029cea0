"""The problem that solvers minimise, and the steps that they take on it.

`problem.py` defines the problem, and the protocol `Stepper` that every solver implements.

- Alternating least squares: `alternating.py` runs the sweeps, with `least_squares.py` for the
  update of a factor, `extrapolation.py` for speed and `error_meter.py` for the error.
- Second-order steps for least squares: `damped_newton.py`, preconditioned by `gauss_newton.py`.
- Gradient methods: `gradient_stepper.py` repeats a step such as that of `lbfgs.py`, on
  `objective.py` for least squares or on `deviance_objective.py` for weights and other losses.
- Alternating methods for other losses: `newton_sweeps.py` and `multiplicative.py`. Their starts,
  and those of the gradient methods, are prepared by `loss_starts.py`.

Factors are stored by rows, R × I, and those of S starts are stacked to S × R × I. The normal
equations of a factor X are Γ X = G, where Γ is the entrywise product of the other modes' Gram
matrices and the right-hand side G is the MTTKRP. Numbers such as (2.14) refer to the equations of
Phan, Tichavský and Cichocki, arXiv:1204.1586.
"""
