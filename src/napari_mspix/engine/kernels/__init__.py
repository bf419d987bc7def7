"""The engine's kernels, and what they say of a damaged file. `compiler` has their rules."""

BEYOND_AXIS = "a channel index lies beyond the end of the axis"
MISCOUNTED = "the pixels' counts do not match the stored entries"
