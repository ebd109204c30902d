"""Everything that the command line says about a run, with the files that it names loaded."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from pnlm import NoiseModel
from pnlm.options import NOISE_KINDS, OptionError, Options
from pnlm.pipeline import ProfileError, check_sigma_map, load_all

from ..formats.metadata import record
from ..formats.picture import Encoding, Picture
from ..formats.table import MAX_PIXELS, Format
from ..messages.errors import UserError, checking_options
from ..messages.noise import for_record
from .mask_files import MaskFile
from .noise_region import as_stored
from .opening import open_picture


@dataclass(frozen=True)
class Settings:
    """The pipeline's options, and those that concern only reading and writing files."""

    options: Options
    encoding: Encoding = field(default_factory=Encoding)
    max_pixels: int = MAX_PIXELS
    stack_is_stated: bool = False
    mask: MaskFile | None = None
    flags: str = ""  # These are the flags that affect the pixels, as an output's record has them.

    def encoding_for(self, models: Sequence[NoiseModel] | None) -> Encoding:
        """Return the encoding with its record. A stream has no models yet, so it gives None."""
        noise = for_record(models, self.options)
        return replace(
            self.encoding,
            threads=self.options.thread_count,
            record=record.compose(self.flags, noise),
        )

    def options_for(self, row: Format | None, picture: Picture | None = None) -> Options:
        """Return the options for a file of this format, or with None for any other input.

        Unless a stack mode is stated, the format's applies. A `picture` that is one volume, or a
        preset without the mode "series", gets "volume" in the place of that.
        """
        options = replace(self.options, mask=self.mask and self.mask.for_picture(picture))
        if picture and options.noise_region:
            with checking_options(picture.name):
                options = replace(options, noise_region=as_stored(options.noise_region, picture))
        if picture and picture.development:  # The depth is that of the developed picture.
            options = replace(options, depth=None)
        if row is None or self.stack_is_stated or not options.chosen_method.works_in_stacks:
            return options
        if row.stack == "series" and not (options.chosen_preset.is_tuned and _has_times(picture)):
            return replace(options, stack="volume")
        return replace(options, stack=row.stack)


def _has_times(picture: Picture | None) -> bool:
    """Return whether a picture has more than one position along an axis T."""
    if picture is None:
        return False
    last = picture.frames[-1]
    return dict(zip(picture.series_of(last).axes, last.position, strict=False)).get("T", 0) > 0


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
