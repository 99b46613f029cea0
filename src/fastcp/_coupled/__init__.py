"""Coupled and symmetric CP: several blocks of data, in which modes of one name share a factor.

`blocks.py` joins the blocks by their names and labels, and `layout.py` lists the factors that they
need. `data.py` and `problem.py` serve them to the pipeline of `_fit` as one problem, and `run.py`
ties the two together. See docs/coupled.md.
"""
