"""Numerical limits that the NumPy steps and their compiled twins share."""

import sys

# A component with a smaller entry on the diagonal of Γ counts as zero.
SMALLEST_SCALE = sys.float_info.min**0.5
# A difference that leaves less than this share of a diagonal entry has lost too many digits.
MOST_CANCELLATION = 1e-5
