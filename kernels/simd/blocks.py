"""The blocks of 8 × 8 pixels on which the sliding DCT and collaborative filtering work."""

import numpy as np

BLOCK = 8
AREA = BLOCK * BLOCK
# Overlapping blocks are aggregated under this window.
WINDOW = np.kaiser(BLOCK, 2.6).astype(np.float32)
