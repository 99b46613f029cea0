"""Constants that the NumPy steps and their compiled twins share."""

import sys

# A component with a smaller entry on the diagonal of Γ counts as zero.
SMALLEST_SCALE = sys.float_info.min**0.5
# A difference that leaves less than this share of a diagonal entry has lost too many digits.
MOST_CANCELLATION = 1e-5
HALS_PASSES = 4

# The steering of the extrapolation. The push and its ceiling grow by shares of their distance to 1.
FIRST_PUSH = 0.3
GROWTH, CEILING_GROWTH = 0.11, 0.03
# The push grows while successive steps have a cosine above this.
AGREEING_COSINE = 0.5
CUT_ON_FAILURE = 1.5
# The least share of the push that is left after steps in opposite directions.
LEAST_CUT = 0.3
