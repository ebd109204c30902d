"""Everything that the command line says about a run, with the files that it names loaded."""

from dataclasses import dataclass, field, replace

from pnlm.options import NOISE_KINDS, STACK_METHODS, OptionError, Options, SeriesOptions
from pnlm.pipeline import ProfileError, check_sigma_map, load_all

from ..formats.picture import Encoding
from ..formats.table import FORMATS, MAX_PIXELS
from ..messages.errors import UserError
from .opening import open_picture


@dataclass(frozen=True)
class Settings:
    """The pipeline's options, and those that concern only reading and writing files."""

    options: Options
    encoding: Encoding = field(default_factory=Encoding)
    max_pixels: int = MAX_PIXELS
    stack_is_stated: bool = False

    def options_for(self, format_name: str) -> Options:
        """Return a file's options. By default, a video is a time series and an MRI a volume.

        The volumes of such a file draw on each other, unless a stack mode is stated.
        """
        if self.stack_is_stated or self.options.chosen_method not in STACK_METHODS:
            return self.options
        options = replace(self.options, stack=FORMATS[format_name].stack)
        return SeriesOptions(**vars(options)) if options.stack == "volume" else options


def with_files_loaded(options: Options, sigma_map: str | None, max_pixels: int) -> Options:
    """Return the options with the noise profile and the map of σ that they name read in."""
    if options.noise not in NOISE_KINDS:
        try:
            options = replace(options, noise=load_all(options.noise))
        except ProfileError as error:
            cause, _, remedy = str(error).removeprefix(f"{options.noise}: ").rpartition("; ")
            raise UserError(options.noise, cause, remedy) from None
    if sigma_map is None:
        return options
    with open_picture(sigma_map, max_pixels) as picture:
        values = picture.frames[0].read()
    is_coloured = values.shape[2] > 1 and (values != values[..., :1]).any()
    if len(picture.frames) > 1 or is_coloured:
        raise UserError(
            sigma_map, "has several pages or channels", "give the map as one grey image"
        )
    try:
        return replace(options, sigma=check_sigma_map(values[..., 0]))
    except OptionError:
        remedy = "give each pixel a sigma of 0 or more"
        raise UserError(sigma_map, "holds negative values, NaN or Inf", remedy) from None
