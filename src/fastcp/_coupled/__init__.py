"""Coupled and symmetric CP: several blocks of data, whose CP models share factors.

The terms of this package are:

- A block is one of the user's matrices or tensors, and an axis is one of its dimensions.
- A mode is all the axes that have one name, in whichever blocks. It has one factor, and the modes
  are numbered as their names first appear. The blocks "ijk" and "il" have five axes and four modes.
  A mode is private if it has only one axis, and repeated if it has two in one block, as in "iik".
- An index map gives, for each slice along an axis, its index in the mode. It is needed where the
  blocks have different labels. None stands for all the mode's indices in their order.
- The joint problem is the sum of the blocks' squared errors, after each block has been scaled so
  that their squared norms add up to 1. The user's `block_weights` set those scales. "Weights" alone
  are those of the CP components, of which each block has R, for the rank R.
- A block's carrier is the factor that absorbs its weights: that of a private mode, or else an extra
  R × 1 weight factor, which comes after the factors of the modes.

Inside, factors are transposed, R × I, and those of S starts stack to S × R × I. The normal
equations of a factor X are ΓX = rhs. Γ is S × R × R if all indices share it, and S × R × R × I if
missing entries ("holes") give each index its own.

`blocks.py` joins the blocks by their names and labels, and `layout.py` lists the factors that they
need. `data.py` and `problem.py` present them to the pipeline of `_fit` as one problem, and `run.py`
ties the two together. See docs/coupled.md.
"""
