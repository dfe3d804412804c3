"""Proves, in interval arithmetic, the facts about the smooth weight that make the search exact.

    python -m tools.proof

docs/internals.md says how the search uses them, and what is left to rounding.
"""

import os

# The kernels then are plain Python, and so can run on intervals in place of numbers.
os.environ["NUMBA_DISABLE_JIT"] = "1"
