"""Constants that the NumPy steps and their compiled twins share."""

import sys

# A component counts as zero if its diagonal entry in the Gram matrix Γ is below this. Dividing by
# such an entry could overflow.
MIN_DIAGONAL = sys.float_info.min**0.5
# Subtracting the holes' terms from Γ has lost too many digits if it leaves less than this
# fraction of a diagonal entry.
CANCELLATION_TOLERANCE = 1e-5
# The passes over the components in one non-negative update by hierarchical ALS (HALS).
HALS_PASSES = 4

# The constants below adapt the strength of the extrapolation, which is the fraction of its own
# step by which an update is continued. `_steps/extrapolation.py` has the rule.

# The strength with which a start begins.
INITIAL_STRENGTH = 0.3
# The strength grows by this fraction of its distance to 1, up to a ceiling.
STRENGTH_GROWTH = 0.11
# After each successful sweep the ceiling rises by this fraction of its distance to 1.
CEILING_GROWTH = 0.03
# The strength grows only while the cosine between successive steps is above this.
AGREEING_COSINE = 0.5
# A step that makes the objective worse is shortened by this divisor.
DIVISOR_ON_FAILURE = 1.5
# After steps in opposite directions the strength is multiplied by 1 + cosine, but at least this.
MIN_SHRINK_FACTOR = 0.3
