"""The record that each kernel takes. Importing this does not import Numba.

Addresses point at pixel (0, 0) of the tile, in float32 planes with enough margin around it.
Strides count elements, except those of a file's samples, which count bytes.
"""

import numpy as np

LANES = 16
MEDIAN_BLOCK = 7  # neighbours, or patch columns, that the median kernel keeps in registers
BLOCK = 8  # the side of a block in collaborative filtering
GROUP = 32  # the most blocks in a group, and the width of the window that they are sought in
HAAR_LEVELS = 5
INDEX_MASK = 0x7FF  # a match is its distance's float32 bits, with its offset's index in these
NO_MATCH = 0x7FFFFFFF


def _record(integers: str, reals: str = "") -> np.dtype:
    fields = [(name, "i8") for name in integers.split()] + [(name, "f4") for name in reals.split()]
    return np.dtype(fields, align=True)


# One row per offset. Let D be the patch distance in whole quanta, x = D - low (wrapping around) and
# u = max(x, hold). The weight is 0 unless 0 <= x < span. Inside, it is polynomial(u) ** 16 or, if
# `exact` is set, 2 ** (a * (log2(v) - origin) + b * v + c) with v = u + start. `origin` is a whole
# number, stored as the bits of the float 2 ** origin.
LAW = np.dtype(
    [("polynomial", "f4", 7), ("a", "f4"), ("b", "f4"), ("c", "f4")]
    + [(name, "i4") for name in ("low", "span", "hold", "exact", "origin", "start")]
)

# Squared differences are rounded to quanta of `unit` / 2**23 and capped at `cap` (below `unit`).
RECORDS = {
    "enter": _record(
        "samples samples_row height width matrix shifts planes plane", "level largest"
    ),
    "leave": _record(
        "samples samples_row height width matrix shifts"
        " before before_plane before_row after after_plane after_row out out_row"
    ),
    "blend": _record("data guide count", "data_noise guide_noise gain"),
    "means": _record(
        "guide_a guide_b variance_a variance_b data_a data_b sums_a sums_b"
        " depth depth_stride plane row height width"
        " runs run_count laws scratch scratch_row",
        "unit cap",
    ),
    "median": _record(
        "data variance out plane row width channels patch search laws iterations scratch",
        "unit cap centre epsilon",
    ),
    "matching": _record(
        "guide plane row channels height width y columns column_count radius"
        " scales limits variance matches scratch"
    ),
    "groups": _record(
        "noisy pilot variance changes totals row y columns column_count radius matches"
        " forward inverse haar window noise scratch sharpenings",
        "knee ridge blend floor",
    ),
}
