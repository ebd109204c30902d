"""The layout of the weight tables, which the library fills and the kernels read."""

import numpy as np

# The weight table has one such row for each search offset. `pnlm.methods.weights.float_table` fills
# it, and `float32_weights.WeightRow` explains its fields.
WEIGHT_ROW = np.dtype(
    [("polynomial", "f4", 7), ("a", "f4"), ("b", "f4"), ("c", "f4")]
    + [(name, "i4") for name in ("biased_start", "length", "clamp", "exact", "origin", "start")]
)
# The table for 16-bit lanes has these rows, padded to the same size. `short_means.ShortRow`
# explains their fields, and `pnlm.methods.weights.short_table` fills them.
SHORT_ROW = np.dtype(
    [("polynomial", "i4", 6)]
    + [(name, "i4") for name in ("clamp", "stop", "scale", "shift")]
    + [("padding", "i4", 6)]
)
