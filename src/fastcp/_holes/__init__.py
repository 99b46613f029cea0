"""The patterns of missing entries, and what they leave undetermined in a model.

A "hole" is a missing entry. The coverage of a slice is the fraction of its entries that are
observed. Factors are transposed, R × I, for the rank R and the length I of their mode. Γ is the
R × R matrix of the normal equations for one index's loadings. With complete data it is the Hadamard
product of the other modes' Gram matrices, and with holes it sums over the observed entries only.
"""
