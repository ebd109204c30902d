"""Move samples between FFmpeg's frames and the arrays that the pipeline denoises."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import av
import numpy as np

from ..picture import Frame, unreadable

LIMITED_RANGE = 1  # This is FFmpeg's AVCOL_RANGE_MPEG. 0 means that the range is not stated.
RGB_PLANES = 2, 0, 1  # FFmpeg's planar RGB stores green, blue and red, in that order.
# This names the chroma format by the number of rows and columns that share one chroma sample.
CHROMA_FORMATS = {(2, 2): "420", (1, 2): "422", (1, 1): "444", (1, 4): "411", (2, 1): "440"}
CHROMA_FORMATS[4, 4] = "410"


def planar_format(name: str, depth: int | None = None) -> str:
    """Return the planar, little-endian pixel format that holds the samples of the format `name`.

    It has `depth` bits, if that is given. Raise ValueError if there is none, as for floats.
    """
    side = 4
    given = av.VideoFormat(name, side, side)
    bits = depth or max(8, *(component.bits for component in given.components))
    has_alpha = not given.has_palette and any(each.is_alpha for each in given.components)
    colours = len(given.components) - has_alpha
    if given.is_rgb or given.has_palette or (colours == 1 and has_alpha):
        family = "gbrap" if has_alpha else "gbrp"
    elif colours == 1:
        family = "gray"
    else:
        chroma = CHROMA_FORMATS[side // given.chroma_height(), side // given.chroma_width()]
        family = f"yuv{'a' * has_alpha}{chroma}p"
    planar = family if bits == 8 else f"{family}{bits}le"
    is_special = given.is_bayer or any(word in name for word in ("f16", "f32", "xyz"))
    if is_special or bits > 16 or planar not in av.video.format.names:
        raise ValueError(f"its pixel format is {name}")
    return planar


class PixelLayout:
    """Describes the frames of one video as components, each of shape (height, width, channels).

    Y, U and V are a component each, and R, G and B are one together. Alpha comes last.
    `planar_name` is the pixel format in which the samples are read and written.
    """

    def __init__(self, first: Any, depth: int | None = None) -> None:
        name = first.format.name
        # The formats yuvj* are planar already, and a conversion would rescale their full range.
        self.planar_name = (
            name if name.startswith("yuvj") and depth in (None, 8) else planar_format(name, depth)
        )
        planar = av.VideoFormat(self.planar_name, first.width, first.height)
        self.bits = planar.components[0].bits
        self._stored = np.dtype("<u2" if self.bits > 8 else "u1")
        count = len(planar.components)
        self._planes: list[tuple[int, ...]] = [(index,) for index in range(count)]
        if planar.is_rgb:
            self._planes[:3] = [RGB_PLANES]
        grey = Frame(
            shape=(first.height, first.width, 1),
            dtype=self._stored.newbyteorder("="),
            read=unreadable,
            colour="grey",
            peak=None if self.bits in (8, 16) else 2**self.bits - 1,
            mosaic=False,
        )
        has_chroma = count >= 3 and not planar.is_rgb and not name.startswith("yuvj")
        is_limited = first.color_range == LIMITED_RANGE or (has_chroma and not first.color_range)
        self.components = []
        for series, planes in enumerate(self._planes):
            component = replace(
                grey,
                series=series,
                is_limited_range=is_limited and planes != (3,) and not planar.is_rgb,
            )
            if planes == RGB_PLANES:
                component.shape, component.colour = (first.height, first.width, 3), "rgb"
            elif planes == (3,):
                component.masks = (0,)
            elif series:
                component.shape = planar.chroma_height(), planar.chroma_width(), 1
                component.is_chroma = True
            self.components.append(component)

    def to_planar(self, frame: Any) -> Any:
        """Return the frame in the planar format, with its timestamp, tags and side data."""
        if frame.format.name == self.planar_name:
            return frame
        return frame.reformat(format=self.planar_name)

    def read(self, frame: Any) -> list[np.ndarray]:
        """Return a copy of each component of a planar frame."""
        views = self._views(frame)
        return [
            np.stack([views[index] for index in planes], -1, dtype=component.dtype)
            for planes, component in zip(self._planes, self.components, strict=True)
        ]

    def write(self, frame: Any, components: Sequence[np.ndarray]) -> None:
        """Replace the samples of a planar frame, and leave everything else that it carries."""
        frame.make_writable()  # The decoder may still use the samples as a reference.
        views = self._views(frame)
        for planes, pixels in zip(self._planes, components, strict=True):
            for channel, index in enumerate(planes):
                views[index][...] = pixels[..., channel]

    def _views(self, frame: Any) -> list[np.ndarray]:
        """Return each plane as a (height, width) array that shares the frame's memory."""
        views = []
        for plane in frame.planes:
            rows = np.frombuffer(plane, self._stored).reshape(plane.height, -1)
            views.append(rows[:: 1 if plane.line_size > 0 else -1, : plane.width])
        return views
