"""Contractions of the tensor with its factors, by reshaping only.

Numbers in brackets are equations of Phan, Tichavský and Cichocki, "On Fast Computation of
Gradients for CANDECOMP/PARAFAC Algorithms". The paper is 1-based and column-major; here
modes count from 0, and "left" and "right" refer to the order of the axes in memory.

Imports `_storage` and what lies below.
"""
