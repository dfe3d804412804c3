"""The codes and limits that the facade shares with the kernels. Importing them loads no Numba."""

SMOOTH, PIECEWISE, LINEAR, CONSTANT = range(4)
WEIGHT_CODES = {"smooth": SMOOTH, "piecewise": PIECEWISE, "linear": LINEAR, "constant": CONSTANT}

# What became of a cell. These are stored in users' map files, so they never change.
SOLVED = 0
SOLID = 1
UNSEEN = 2
UNEXPLAINED = 3
OVERFLOW = 4
EXCLUDED = 5

# NetCDF's default fill value, the same number in float32 and float64. It marks a solid cell in
# an array that has lost its mask.
FILL_VALUE = 9.969209968386869e36
# Greater plume values are refused, so that no product in a kernel overflows.
LARGEST_PLUME = 1e100
