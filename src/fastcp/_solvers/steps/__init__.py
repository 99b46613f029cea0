"""What methods share: the alternating sweep, line searches, extrapolation and error tracking.

Imports `problem`, and no other folder of the solvers.
"""
