"""Contractions of the tensor with its factors, by reshaping only.

The MTTKRP of a mode, also called its product or G, is that mode's unfolding times the Khatri-Rao
product of all other factors. A projection is the tensor contracted with the factors of some modes,
component by component. The modes that it keeps get their MTTKRPs from it, without another pass
over the tensor. Operands are factors as they are contracted: R × I, and already conjugated.

Numbers in brackets are equations of Phan, Tichavský and Cichocki, "On Fast Computation of
Gradients for CANDECOMP/PARAFAC Algorithms". The paper is 1-based and column-major; here
modes count from 0, and "left" and "right" refer to the order of the axes in memory.

Imports `_storage` and what lies below.
"""
