"""The table of presets, whose fields say all that a preset does. It does not import NumPy."""

from typing import NamedTuple


class Preset(NamedTuple):
    """One choice of `--preset`. The defaults are those of `balanced`."""

    name: str
    method: str = "pnlm"  # This applies unless the user states one.
    # True if the weight is clamped and the tuned stages run: the pyramid, the alignment of frames,
    # the denoising of a series and the residual test. Otherwise the method runs as published.
    is_tuned: bool = True
    inspects_image: bool = True  # True if padding, outliers and a mosaic are looked for.
    corrects_bias: bool = True  # True if the bias of stabilised or clipped noise is removed.
    # This probability lies between the critical values. The rest has next to no weight.
    alpha: float = 0.9999
    has_one_pass: bool = False  # True if pnlm stops before the second pass and the Wiener filter.
    most_scales: int = 4  # The pyramid has at most this many.
    # A plain pass has this patch and search window, which are the paper's.
    plain_window: tuple[int, int] = 7, 21
    aligned_frames: int = 9  # This many frames are averaged. The time grows in proportion.
    # A video stream is averaged recursively, and then with this many later frames.
    later_frames: int = 4
    restores_faint_events: bool = True  # It tests what the average has lost over wide areas.


NARROW_WINDOW = 5, 7  # This patch and search window have a ninth of the paper's offsets.

_ROWS = [
    Preset("balanced"),
    Preset(
        "fast",
        has_one_pass=True,
        most_scales=2,
        plain_window=NARROW_WINDOW,
        aligned_frames=5,
        later_frames=0,
        restores_faint_events=False,
    ),
    Preset("best", method="pbm3d"),
    # An alpha of 1 rejects nothing. docs/reproduction.md says why the paper's figures need that.
    Preset("paper", is_tuned=False, inspects_image=False, corrects_bias=False, alpha=1.0),
]
PRESETS = {row.name: row for row in _ROWS}
