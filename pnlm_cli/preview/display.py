"""From samples to what a browser shows: one mapping for before and after."""

import base64
import contextlib
import io

import numpy as np
from PIL import Image, ImageCms

from ..picture import Frame, Picture

PHOTO_FORMATS = "PNG", "JPEG", "WebP", "BMP", "PNM", "AVIF", "HEIC", "JPEG XL", "Y4M"
LARGEST_EMBEDDED_PROFILE = 16_000  # bytes; each crop carries its own copy
PERCENTILES = 0.1, 50, 99.9
MID_TONE = 0.25  # a dark scene's median is lifted to this
LEAST_GAMMA = 0.35
THUMBNAIL_SIDE = 640


class Display:
    def __init__(self, picture: Picture, frame: Frame, pixels: np.ndarray) -> None:
        self.frame = frame
        self.icc = picture.metadata.icc
        limits: tuple[float, float] = frame.limits or (0, 1)
        self.low, self.high = limits
        self.gamma = 1.0
        is_8_bit = frame.dtype == np.uint8 and frame.peak is None
        is_photo = frame.colour == "rgb" and (picture.format in PHOTO_FORMATS or bool(self.icc))
        stride = max(min(pixels.shape[:2]) // 256, 1) | 1
        values = self.colours(pixels[::stride, ::stride]).astype(float)
        values = values[np.isfinite(values) & (values != frame.no_data)]
        low, middle, high = np.percentile(values if values.size else [0, 1], PERCENTILES)
        uses_its_range = frame.limits is not None and high > frame.limits[1] / 4
        self.is_stretched = not (is_8_bit and (is_photo or uses_its_range)) and not (
            is_photo and uses_its_range
        )
        if self.is_stretched:
            self.low, self.high, self.icc = low, high if high > low else low + 1, None
            share = (middle - low) / (self.high - low)
            if 0 < share < MID_TONE:
                self.gamma = max(np.log(MID_TONE) / np.log(share), LEAST_GAMMA)

    def colours(self, pixels: np.ndarray) -> np.ndarray:
        count = self.frame.colours
        return pixels[..., : count if self.frame.colour != "other" else 3 if count >= 3 else 1]

    def image(self, pixels: np.ndarray) -> Image.Image:
        shares = (self.colours(pixels).astype(float) - self.low) / (self.high - self.low)
        shares = np.clip(np.nan_to_num(shares), 0, 1) ** self.gamma
        levels = np.rint(255 * (1 - shares if self.frame.inverted else shares)).astype(np.uint8)
        mode = {1: "L", 3: "RGB", 4: "CMYK"}[levels.shape[2]]
        image = Image.frombytes(mode, levels.shape[1::-1], levels.tobytes())
        if self.icc and (mode == "CMYK" or len(self.icc) > LARGEST_EMBEDDED_PROFILE):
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
        return _address(self.image(pixels), "PNG", compress_level=3)

    def thumbnail(self, pixels: np.ndarray) -> str:
        stride = max(max(pixels.shape[:2]) // (2 * THUMBNAIL_SIDE), 1) | 1
        image = self.image(pixels[::stride, ::stride])
        image.thumbnail((THUMBNAIL_SIDE, THUMBNAIL_SIDE))
        return _address(image, "JPEG", quality=85)


def _address(image: Image.Image, kind: str, **how: int) -> str:
    image.save(file := io.BytesIO(), kind, icc_profile=image.info.get("icc_profile"), **how)
    return f"data:image/{kind.lower()};base64,{base64.b64encode(file.getvalue()).decode()}"
