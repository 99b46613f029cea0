"""The pipeline from a checked call to its result. Begin with `pipeline.py`.

These terms recur throughout the folder:

- A *start* is an initial model, a *candidate* is a start that is being iterated, and a *finalist*
  is a result of the search that goes on to the full problem.
- A *sweep* updates each free factor once, as an iteration of alternating least squares (ALS) does.
- The *value* of a model is its scaled loss: under least squares, the squared relative error. Its
  *objective* is the square root of the value plus the penalties, and a *gain* is a decrease of
  that.
- The *ridge* is a penalty on the squared norms of the free factors (Tikhonov regularisation).
- *Holes* are missing entries, and a *share* is a fraction.
- Components *cancel* if they are large and nearly opposite, as in a degenerate CP solution. A
  *swamp* is a stretch of slow progress that looks degenerate but ends.
- Components *mix* if other linear combinations of them fit as well, so that they are not unique.
- R is the rank, N the order and I the length of a mode. Factors, also called `rows`, are R × I.
"""
