"""The Euclidean median, which is the estimator of the methods nlem and pnlem."""

import numpy as np

from pnlm_kernels.filters.median_arguments import MedianArguments, median_scratch
from pnlm_kernels.runtime.arguments import aligned
from pnlm_kernels.runtime.loader import kernel

from ...tiles.buffers import BufferLayout
from ...tiles.regions import Box, FloatPlanes, Halo
from ..stages import Checkpoint
from ..weights.float_table import tabulate
from ..weights.form import Weights
from ..window import Window


class Median:
    """The stage that computes the non-local Euclidean median (Chaudhury and Singer, 2012).

    It keeps the half of the neighbours with the largest weights, and finds the patch P that
    minimises Σ w ‖P − neighbour's patch‖. The method is iteratively reweighted least squares,
    starting from the weighted mean. The result is the centre pixel of P.
    """

    ITERATIONS = 8
    # This keeps the reweighting finite where the estimate coincides with a patch.
    EPSILON = 1e-4

    def __init__(self, window: Window, weights: Weights) -> None:
        self.window = window
        self.centre = weights.centre
        self.table = tabulate(weights, 0)
        # This kernel visits every offset, so the table is mirrored. The centre's row is unused.
        forward = self.table.rows
        self.weight_table = np.concatenate([forward[::-1], np.zeros(1, forward.dtype), forward])
        self.halo = Halo(0, window.search // 2 + window.patch // 2)

    def __call__(
        self, noisy: FloatPlanes, pilot: FloatPlanes, box: Box, checkpoint: Checkpoint
    ) -> FloatPlanes:
        """Return the estimate over `box`. The pilot is not used."""
        window, channels = self.window, len(noisy.pixels)
        layout = BufferLayout(box, self.halo)
        data, change = layout.read(noisy), layout.zeros(channels)
        variance = layout.empty(1)
        variance.fill(1)
        if noisy.variance is not None:
            layout.inner(variance)[:] = noisy.with_pixels(noisy.variance).take(box)
        scratch = aligned(median_scratch(channels, window.patch, window.search))
        for z, y in np.ndindex(box.shape[:2]):
            checkpoint()
            args = MedianArguments(
                data=layout.origin(data, z, y),
                variance=layout.origin(variance, z, y),
                out=layout.origin(change, z, y),
                channel_stride=layout.channel_stride,
                row_stride=layout.row_stride,
                width=box.shape[2],
                channels=channels,
                patch=window.patch,
                search=window.search,
                weight_table=self.weight_table.view(np.uint8),
                iterations=self.ITERATIONS,
                scratch=scratch,
                rounding_bias=self.table.rounding_bias,
                term_cap=self.table.term_cap,
                centre_weight=self.centre,
                epsilon=self.EPSILON,
            )
            kernel("median")(args)
        return FloatPlanes(layout.inner(data) + layout.inner(change), box)
