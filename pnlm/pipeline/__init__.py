"""The one pipeline that every kind of input goes through, and its interface to `pnlm_cli`.

An adapter describes an image with an `ImageInfo`, and reads regions of it as an `ImageSource`. The
pipeline makes every decision that affects the result:

1. `source` decides which axes are what, which channels are denoised together, and what is masked.
2. `sample` reads a fixed number of patches from all over the image.
3. `noise` finds the noise model. It estimates one and gets a second opinion, or takes the one that
   the options state.
4. `plan` turns the model and the options into a variance stabiliser and a chain of stages.
5. `regions` denoises any region on request, and reads the halo around it to do so.

`core` takes an input through the first four steps, and `checks` reports what was guessed, ignored
or left unchanged. A scheduler decides only which regions are requested, and in what order. An array
is one region, `regions.lazy` makes one of each Dask chunk, and `regions.video` works through a
stream of frames in order.

These names are private to the project. The command may import nothing else from the library but
`pnlm.options`, `pnlm.diagnostics`, the two tables and the public names. `make lint` enforces that.
"""

from pnlm_kernels.runtime.linker import allow_processes as allow_parallel_compilation
from pnlm_kernels.runtime.loader import loaded_kernel_count
from pnlm_kernels.runtime.loader import stop_workers as stop_compiling

from ..mosaics.x_trans import find_shift as find_x_trans_shift
from ..noise.estimation.sample import PatchSample
from ..noise.model import EXPONENTS, as_profile, load_all
from ..noise.profile import ProfileError
from ..noise.psd import FREQUENCIES, NoisePSD
from ..presets.description import StageDescription
from ..tiles.dtypes import Limits, cast_into, full_scale, limits_of
from .core import Pipeline
from .noise.group_noise import GroupNoise, NoiseCache, estimate_images, pool_estimates
from .regions.planned_image import PlannedImage
from .regions.video import VideoPipeline, video_segment
from .source.channels import MOST_JOINT_CHANNELS, ChannelGroup, group_channels
from .source.image import (
    ArraySource,
    ImageInfo,
    ImageSource,
    Region,
    Role,
    Selection,
    as_slices,
    select,
)
from .source.layout import check_sigma_map, guess_axes
from .source.mask import Mask, MaskScale
from .source.missing import preserve_masks
from .source.resolve import ResolvedImage, resolve_images
from .warmup import compile_all_kernels, kernel_cache_folder

__all__ = [
    "EXPONENTS",
    "FREQUENCIES",
    "MOST_JOINT_CHANNELS",
    "ArraySource",
    "ChannelGroup",
    "GroupNoise",
    "ImageInfo",
    "ImageSource",
    "Limits",
    "Mask",
    "MaskScale",
    "NoiseCache",
    "NoisePSD",
    "PatchSample",
    "Pipeline",
    "PlannedImage",
    "ProfileError",
    "Region",
    "ResolvedImage",
    "Role",
    "Selection",
    "StageDescription",
    "VideoPipeline",
    "allow_parallel_compilation",
    "as_profile",
    "as_slices",
    "cast_into",
    "check_sigma_map",
    "compile_all_kernels",
    "estimate_images",
    "find_x_trans_shift",
    "full_scale",
    "group_channels",
    "guess_axes",
    "kernel_cache_folder",
    "limits_of",
    "load_all",
    "loaded_kernel_count",
    "pool_estimates",
    "preserve_masks",
    "resolve_images",
    "select",
    "stop_compiling",
    "video_segment",
]
