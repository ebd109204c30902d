"""One file in, one file out: `denoise`, `add-noise`, and each file of a batch."""

import contextlib
import shutil
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import IO

import numpy as np

from pnlm.layout import checked_map
from pnlm.noise.model import NoiseModel, load_all
from pnlm.measuring.sample import full_scale
from pnlm.options import NOISE_KINDS, OptionError, Options, resolve_sigma

from . import formats, output
from .errors import Problem, accessing
from .formats.convert import Conversion
from .picture import Encoding, Frame, Picture, Pixels
from .process import Denoising, keep_transparency


@dataclass(frozen=True)
class Settings:
    options: Options
    encoding: Encoding = field(default_factory=Encoding)
    max_pixels: int = formats.MAX_PIXELS


@dataclass
class Outcome:
    models: list[NoiseModel]
    warnings: list[str]
    seconds: float

    def summary(self, options: Options) -> str:
        kinds = "/".join(dict.fromkeys(model.kind for model in self.models))
        sigmas = ", ".join(f"{model.sigma:.4g}" for model in self.models[:4]) + ", ..." * (
            len(self.models) > 4
        )
        origin = (
            "given"
            if options.sigma is not None
            else "measured"
            if isinstance(options.noise, str)
            else "profile"
        )
        noise = f"{kinds} noise, sigma {sigmas} ({origin})" if self.models else "nothing to denoise"
        return f"{noise}; {options.chosen_method}, {options.preset}; {self.seconds:.2f} s"


def with_files_loaded(options: Options, sigma_map: str | None, max_pixels: int) -> Options:
    """Read the profile and the map that the options name."""
    if options.noise not in NOISE_KINDS:
        from pnlm.noise import profile

        try:
            options = replace(options, noise=load_all(options.noise))
        except profile.ProfileError as error:
            cause, _, remedy = str(error).removeprefix(f"{options.noise}: ").rpartition("; ")
            raise Problem(options.noise, cause, remedy) from None
    if sigma_map is not None:
        with formats.open_picture(sigma_map, max_pixels) as picture:
            values = picture.frames[0].read()
        if len(picture.frames) > 1 or ((values != values[..., :1]).any() and values.shape[2] > 1):
            raise Problem(
                sigma_map, "has several pages or channels", "give the map as one grey image"
            )
        try:
            options = replace(options, sigma=checked_map(values[..., 0]))
        except OptionError:
            raise Problem(
                sigma_map,
                "holds negative values, NaN or Inf",
                "give each pixel a sigma of 0 or more",
            ) from None
    return options


def _conversion(picture: Picture, target: str, chosen: formats.Format | None) -> Conversion:
    return Conversion(picture, chosen or formats.FORMATS[picture.format], target)


def _losses(conversion: Conversion) -> list[str]:
    return [f"writing {conversion.target.name} " + "; ".join(conversion.losses)] * bool(
        conversion.losses
    )


def denoise_file(
    source: str,
    target: str,
    chosen: formats.Format | None,
    settings: Settings,
    advance: Callable[[float], None] = lambda share: None,
    residual: str | None = None,
) -> Outcome:
    """`chosen` is the output's format, or None for the input's own."""
    start = time.perf_counter()
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(output.replacing(target))
        residual_file = stack.enter_context(output.replacing(residual)) if residual else None
        stack.enter_context(accessing(target, "write"))
        picture = stack.enter_context(formats.open_picture(source, settings.max_pixels))
        conversion = _conversion(picture, target, chosen)
        job = Denoising(picture, settings.options)
        pixels, losses = job.pixels(advance), _losses(conversion)
        if residual and residual_file:
            removed = _Residual(picture, residual, stack.enter_context(tempfile.TemporaryFile()))
            pixels = removed.recording(pixels)
        as_it_was = job.changes_nothing and conversion.picture is picture and not residual
        if (
            as_it_was
            and picture.file
            and (picture.lossy or not job.plans)
            and not settings.encoding.quality
        ):
            picture.file.seek(0)  # encoding it again could only lose something
            shutil.copyfileobj(picture.file, file)
            losses = []
        else:
            conversion.write(file, pixels, settings.encoding)
        if residual and residual_file:
            with accessing(residual, "write"):
                removed.write(residual_file)
    return Outcome(job.models, job.warnings + losses, time.perf_counter() - start)


class _Residual:
    """Input minus output: float32 where the format has it, and else around mid-grey."""

    def __init__(self, picture: Picture, name: str, spool: IO[bytes]) -> None:
        self.original, self.spool = picture, spool
        chosen = formats.output_format(name, None) or formats.FORMATS[picture.format]
        self.signed = chosen.bits is None
        frames = []
        for frame in picture.frames:
            dtype = np.dtype(np.float32) if self.signed else frame.dtype
            shape = (*frame.shape[:2], frame.shape[2] - frame.alpha)
            peak = None if self.signed else frame.peak
            frames.append(
                Frame(shape, dtype, frame.read, frame.colour, peak=peak, position=frame.position)
            )
        if not self.signed and frames[0].dtype.kind != "u":
            raise Problem(
                name,
                f"{chosen.name} cannot hold a {frames[0].dtype} residual",
                "write a .tif or .npy",
            )
        self.conversion = Conversion(Picture(name, "", frames), chosen, name)

    def recording(self, pixels: Pixels) -> Pixels:
        """Frames are kept on disk, so that a long stack still streams."""
        for frame, after in zip(self.original.frames, pixels, strict=True):
            with np.errstate(invalid="ignore"):
                difference = np.subtract(
                    frame.read(), after, dtype=np.result_type(after, np.float32)
                )
            difference = np.delete(difference, frame.colours, 2) if frame.alpha else difference
            if self.signed or not frame.limits:
                np.save(self.spool, difference.astype(np.float32))
            else:
                middle = (frame.limits[1] + 1) // 2
                np.save(self.spool, np.clip(difference + middle, *frame.limits).astype(frame.dtype))
            yield after

    def write(self, file: IO[bytes]) -> None:
        self.spool.seek(0)
        self.conversion.write(file, (np.load(self.spool) for _ in self.original.frames), Encoding())


def add_noise(
    source: str, target: str, chosen: formats.Format | None, settings: Settings, seed: int | None
) -> list[str]:
    """White Gaussian noise on all but alpha; integers are rounded and clipped. Returns warnings."""
    random = np.random.default_rng(seed)

    def noisy(frame: Frame) -> np.ndarray:
        before = frame.read()
        after, sigma = (
            before.copy(),
            resolve_sigma(settings.options.sigma, full_scale(frame.limits)),
        )
        for samples in frame.noisy_samples() if sigma else ():
            for top in range(0, len(after), 256):
                band = after[top : top + 256, :, samples]
                values = band + random.normal(0, sigma, band.shape)
                band[...] = np.clip(np.rint(values), *frame.limits) if frame.limits else values
        keep_transparency(frame, before, after)
        return after

    with (
        output.replacing(target) as file,
        formats.open_picture(source, settings.max_pixels) as picture,
    ):
        conversion = _conversion(picture, target, chosen)
        conversion.write(file, map(noisy, picture.frames), settings.encoding)
    return _losses(conversion)
