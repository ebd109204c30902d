"""Chooses how a plane's samples first appear on the screen, in the same way before and after."""

import base64
import contextlib
import io
from typing import Any

import numpy as np
from PIL import Image, ImageCms

from ..formats.picture import Picture
from .planes import Plane

PHOTO_FORMATS = "PNG", "JPEG", "WebP", "BMP", "PNM", "AVIF", "HEIC", "JPEG XL", "Raw"
PERCENTILES = 0.1, 50, 99.9  # These give the black point, the median and the white point.
MID_TONE = 0.25  # The median of a dark scene is raised to this fraction of white.
MIN_GAMMA = 0.35
PHOTO_LEVELS = 512
SAMPLED_SIDE = 256  # The percentiles use about this many pixels along the shorter side.


class Display:
    """Holds the values that appear as black and as white, and the gamma between them.

    An 8-bit colour photo is shown as it is. So is a deeper colour photo, or any other 8-bit image,
    if its values reach a quarter of their range. Anything else is stretched between two
    percentiles, with a gamma if it is dark.
    """

    def __init__(self, picture: Picture, plane: Plane) -> None:
        self.frame = frame = plane.frame
        self.icc = picture.metadata.icc
        limits = (0, 255) if frame.colour == "cmyk" else frame.limits
        self.low: float = limits[0] if limits else 0.0
        self.high: float = limits[1] if limits else 1.0
        self.gamma = 1.0
        is_8_bit = limits == (0, 255)
        is_photo = frame.colour == "cmyk" or (
            frame.colour == "rgb"
            and (picture.format in PHOTO_FORMATS or bool(picture.video) or bool(self.icc))
        )
        # An odd stride visits every colour of a 2 × 2 mosaic.
        stride = max(min(frame.shape[:2]) // SAMPLED_SIDE, 1) | 1
        values = self._channels(plane.noisy[::stride, ::stride]).astype(float)
        values = values[np.isfinite(values) & (values != frame.no_data)]
        low, median, high = np.percentile(values if values.size else [0, 1], PERCENTILES).tolist()
        uses_its_range = limits is not None and high > limits[1] / 4
        self.is_stretched = not (is_8_bit and (is_photo or uses_its_range)) and not (
            is_photo and uses_its_range
        )
        if self.is_stretched:
            self.low, self.high = low, high if high > low else low + 1
            fraction = (median - low) / (self.high - low)
            if 0 < fraction < MID_TONE:
                self.gamma = max(float(np.log(MID_TONE) / np.log(fraction)), MIN_GAMMA)

    @property
    def least_step(self) -> float:
        """A saved page may round samples to this. A photo needs little more than a screen shows."""
        return 0 if self.is_stretched else (self.high - self.low + 1) / PHOTO_LEVELS

    def facts(self) -> dict[str, Any]:
        """Return what the page's script needs. The browser applies an RGB profile itself."""
        profile = self.icc if self.frame.colour == "rgb" and not self.is_stretched else None
        return {
            "low": self.low,
            "high": self.high,
            "gamma": self.gamma,
            "isInverted": self.frame.inverted,
            "isStretched": self.is_stretched,
            "profile": profile and base64.b64encode(profile).decode(),
        }

    def samples(self, pixels: np.ndarray) -> np.ndarray:
        """Return the grey or RGB samples to send to the browser. NaN appears as black."""
        values = self._channels(pixels)
        if values.dtype.kind != "f":
            return values
        with np.errstate(over="ignore"):
            single = values.astype(np.float32)
        return np.nan_to_num(single, nan=self.low, posinf=self.high, neginf=self.low)

    def _channels(self, pixels: np.ndarray) -> np.ndarray:
        if self.frame.colour == "cmyk":
            return self._cmyk_as_srgb(pixels)
        return pixels[..., : 3 if pixels.shape[2] >= 3 else 1]

    def _cmyk_as_srgb(self, pixels: np.ndarray) -> np.ndarray:
        inks = np.nan_to_num(pixels * (255 / (self.frame.limits or (0, 1))[1]))
        levels = np.rint(inks).clip(0, 255).astype(np.uint8)
        image = Image.frombytes("CMYK", levels.shape[1::-1], levels.tobytes())
        if self.icc:
            with contextlib.suppress(ImageCms.PyCMSError):
                profiles = io.BytesIO(self.icc), ImageCms.createProfile("sRGB")
                image = ImageCms.profileToProfile(image, *profiles, outputMode="RGB") or image
        return np.asarray(image.convert("RGB"))
