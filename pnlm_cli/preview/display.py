"""Map samples to the 8-bit images that a browser shows, in the same way before and after."""

import base64
import contextlib
import io

import numpy as np
from PIL import Image, ImageCms

from ..formats import FORMATS
from ..picture import Frame, Picture

PHOTO_FORMATS = "PNG", "JPEG", "WebP", "BMP", "PNM", "AVIF", "HEIC", "JPEG XL"
VIDEO_FORMATS = [name for name, row in FORMATS.items() if row.is_video]
MAX_PROFILE_BYTES = 16_000  # The limit is low, as each crop carries its own copy.
PERCENTILES = 0.1, 50, 99.9  # These give the black point, the median and the white point.
MID_TONE = 0.25  # The median of a dark scene is raised to this fraction of white.
MIN_GAMMA = 0.35
THUMBNAIL_SIDE = 640
SAMPLED_SIDE = 256  # The percentiles use about this many pixels along the shorter side.


class Display:
    """Holds the tone mapping for one frame, chosen from its (height, width, samples) pixels.

    An 8-bit colour photo is shown as it is. So is a deeper colour photo, or any other 8-bit image,
    if its values reach a quarter of their range. Anything else is stretched between two
    percentiles, with a gamma if it is dark.
    """

    def __init__(self, picture: Picture, frame: Frame, pixels: np.ndarray) -> None:
        self.frame = frame
        self.icc = picture.metadata.icc
        limits: tuple[float, float] = frame.limits or (0, 1)
        self.low, self.high = limits
        self.gamma = 1.0
        is_8_bit = frame.dtype == np.uint8 and frame.peak is None
        is_photo = frame.colour == "rgb" and (
            picture.format in PHOTO_FORMATS or picture.format in VIDEO_FORMATS or bool(self.icc)
        )
        # An odd stride visits every colour of a 2 × 2 mosaic.
        stride = max(min(pixels.shape[:2]) // SAMPLED_SIDE, 1) | 1
        values = self.colours(pixels[::stride, ::stride]).astype(float)
        values = values[np.isfinite(values) & (values != frame.no_data)]
        low, median, high = np.percentile(values if values.size else [0, 1], PERCENTILES)
        uses_its_range = frame.limits is not None and high > frame.limits[1] / 4
        self.is_stretched = not (is_8_bit and (is_photo or uses_its_range)) and not (
            is_photo and uses_its_range
        )
        if self.is_stretched:
            self.low, self.high, self.icc = low, high if high > low else low + 1, None
            fraction = (median - low) / (self.high - low)
            if 0 < fraction < MID_TONE:
                self.gamma = max(np.log(MID_TONE) / np.log(fraction), MIN_GAMMA)

    def colours(self, pixels: np.ndarray) -> np.ndarray:
        """Return the 1, 3 or 4 displayed channels of (height, width, samples) pixels."""
        count = self.frame.colours
        return pixels[..., : count if self.frame.colour != "other" else 3 if count >= 3 else 1]

    def image(self, pixels: np.ndarray) -> Image.Image:
        """Return (height, width, samples) pixels as a tone-mapped grey or RGB image.

        A small ICC profile is attached. A large or CMYK one is applied instead, to give sRGB.
        """
        fractions = (self.colours(pixels).astype(float) - self.low) / (self.high - self.low)
        fractions = np.clip(np.nan_to_num(fractions), 0, 1) ** self.gamma
        levels = np.rint(255 * (1 - fractions if self.frame.inverted else fractions)).astype(
            np.uint8
        )
        mode = {1: "L", 3: "RGB", 4: "CMYK"}[levels.shape[2]]
        image = Image.frombytes(mode, levels.shape[1::-1], levels.tobytes())
        if self.icc and (mode == "CMYK" or len(self.icc) > MAX_PROFILE_BYTES):
            with contextlib.suppress(ImageCms.PyCMSError):
                srgb = ImageCms.createProfile("sRGB")
                image = (
                    ImageCms.profileToProfile(image, io.BytesIO(self.icc), srgb, outputMode="RGB")
                    or image
                )
            image.info.clear()
        elif self.icc:
            image.info["icc_profile"] = self.icc
        return image.convert("RGB") if image.mode == "CMYK" else image

    def crop(self, pixels: np.ndarray) -> str:
        """Return the pixels as the data URL of a PNG."""
        return _data_url(self.image(pixels), "PNG", compress_level=3)

    def thumbnail(self, pixels: np.ndarray) -> str:
        """Return the pixels as the data URL of a reduced JPEG."""
        stride = max(max(pixels.shape[:2]) // (2 * THUMBNAIL_SIDE), 1) | 1
        image = self.image(pixels[::stride, ::stride])
        image.thumbnail((THUMBNAIL_SIDE, THUMBNAIL_SIDE))
        return _data_url(image, "JPEG", quality=85)


def _data_url(image: Image.Image, kind: str, **options: int) -> str:
    """Encode the image in the Pillow format `kind`, and return it as a data URL."""
    image.save(file := io.BytesIO(), kind, icc_profile=image.info.get("icc_profile"), **options)
    return f"data:image/{kind.lower()};base64,{base64.b64encode(file.getvalue()).decode()}"
