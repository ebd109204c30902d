"""Warnings as data, which the command and the Python interface each put into their own words.

The pipeline never prints and never calls `warnings.warn`. It returns a `Diagnostic` for everything
that it guessed, ignored or left unchanged. This module does not import NumPy.
"""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

# A function that writes an option as the user would type it. A value of None gives the name alone.
Spelling = Callable[[str, Any], str]


class DenoiseWarning(UserWarning):
    """pnlm changed nothing, ignored an option, or made a guess that you should check.

    The message says what happened and which argument to try. Use the standard `warnings` filters
    to silence these warnings, or to turn them into errors.

    Examples
    --------
    >>> import warnings, numpy as np, pnlm
    >>> with warnings.catch_warnings(action="error", category=pnlm.DenoiseWarning):
    ...     pnlm.denoise(np.zeros((64, 64)), 10, h=5)
    Traceback (most recent call last):
    pnlm.diagnostics.DenoiseWarning: h has no effect on the method pnlm
    """


class Kind(Enum):
    """What a diagnostic is about. Each value is the template of its message.

    A named field is one of the diagnostic's figures, and a numbered field is one of its options.
    """

    NO_NOISE = (
        "found no noise, and changed nothing; if you see some, "
        "try {0}, state it as in {1}, or point at a featureless area with {2}"
    )
    CONSTANT_IMAGE = "found no noise, and changed nothing, since the image is constant"
    EMPTY_PROFILE = "changed nothing, since the profile has no noise; leave {0} out to measure it"
    ASSUMED_NOISE = "found no noise, so assumed a sigma of {sigma:.2g} for {0} to act on"
    MODEL_LOWERED = (
        "what a sigma of {estimated:.3g} would remove looks like detail and not like noise, so "
        "{lowered:.3g} was used"
    )
    MODEL_REJECTED = (
        "what a sigma of {estimated:.3g} would remove looks like detail and not like noise, so "
        "nothing was removed; if you see noise, state it, as in {0}"
    )
    UNSURE = (
        "is unsure of the noise, and used a sigma of {sigma:g} where {low:g} to {high:g} is "
        "possible; if noise is left, try {0}, and if detail is lost, try {1}"
    )
    PERIODIC_PATTERN = (
        "removed a regular pattern with a period of {period:.2g} pixels, as from embossed paper or "
        "a print screen; if it belongs to the picture, give {0}"
    )
    BLANK_AREA = "{0} holds no noise, so nothing was changed; choose an area in which you see some"
    SMALL_AREA = (
        "{0} is too small to show this noise well; choose one of 64 × 64 pixels or more, and of "
        "at least ten grains each way"
    )
    CLIPPED_AREA = (
        "{fraction:.0%} of {0} is clipped at black or white, which hides noise; choose an area in "
        "the mid-tones"
    )
    AREA_WITH_EDGE = (
        "{0} seems to hold an edge, a line or a spot, which counts as noise, so detail may be "
        "lost; choose a featureless area"
    )
    LITTLE_REMOVED = "removed little of the noise ({fraction:.0%}); try {0}"
    SIGMA_UNITS = (
        "the stated sigma is {stated:.3g}, but the noise measures {measured:.3g} in the image's "
        "own values; leave {0} out, or give {1}"
    )
    PROFILE_UNITS = (
        "the profile's sigma is {stated:.3g}, but the noise measures {measured:.3g} in the image's "
        "own values; leave {0} out, or measure a profile on an image of the same kind"
    )
    DENSE_PEAKS = (
        "removed little of the noise ({fraction:.0%}), since small peaks such as stars fill the "
        "frame; more smoothing would erase the faint ones"
    )
    CLIPPED_NOISE = (
        "clipping at black or white has left the noise about {fraction:.0%} of the stated sigma, "
        "which misleads the paper's weights; add the noise in floating point without clipping, "
        "as the paper does, or else give {0}"
    )
    NOT_AS_PUBLISHED = (
        "the preset {preset} adds stages of its own, so this is not the paper's algorithm; "
        "for that, give {0}"
    )
    OUT_OF_RANGE = (
        "{0} holds values from {low:g} to {high:g}, so about {fraction:.0%} of the samples are "
        "clipped or overflow; give {1}"
    )
    FEW_LEVELS = "{0} does not scale, so rounding leaves only {count} level(s); give {1}"
    NEGATIVE_MAGNITUDES = (
        "{fraction:.0%} of the samples are negative, so this is no magnitude image, and the "
        "correction for Rician noise sets them to 0 or more; leave {0} out"
    )
    IGNORED_WIDTH = (
        "{0} can only narrow the search of this method, which is {widest} pixels wide here"
    )
    ROUNDING = "rounding to integers loses about {fraction:.0%} of the signal; give {0}"
    GUESSED_MOSAIC = (
        "the image looks like a sensor's colour mosaic, and was taken as one; "
        "if it is not, give {0}"
    )
    OUTLIERS = (
        "some isolated pixels are far brighter or darker than the noise explains, as hot pixels "
        "are; to remove them too, give {0}"
    )
    DOUBTFUL_AXES = (
        "the shape {shape} was taken as planes of {height} × {width} pixels; "
        "if that is wrong, name the axes, as in {0}"
    )
    IGNORED_BY_METHOD = "{0} has no effect on the method {method}"
    IGNORED_WITHOUT = "{0} has no effect without {1}"
    IGNORED_WITHOUT_COLOUR = "{0} has no effect on an image without colour"
    ALL_GRAIN_KEPT = "{0} adds all the noise back to an image without colour; try {1}"
    SINGLE_PLANE = "the image has one plane per channel, so {0} adds nothing"
    SINGLE_VOLUME = "the image has one volume per channel, so {0} denoises it alone"
    PADDING = "took its flat areas of {value:g} for padding or a masked background, and kept them"
    FAINT_MASK = (
        "the greatest value of {0} is {greatest:g}, where {full:g} has the whole effect, so little "
        "or nothing was denoised; for a plain selection, use 1 inside it and 0 outside"
    )
    TOO_LITTLE_UNMASKED = (
        "too few areas of 16 × 16 pixels are free of masked or missing ones to measure the noise, "
        "so nothing was changed; give {0}, or a profile that was measured on a whole image"
    )
    VOLUMES_ALONE = (
        "took {count} of the {total} volumes alone; such volumes are too small or mostly masked, "
        "have too little in common with the others, or have no noise of their own, as with copies "
        "and computed maps"
    )
    IGNORED_DRIFT = (
        "the profile's drift through a stack does not apply to a stream, whose length is unknown; "
        "leave {0} out to follow the noise as it changes"
    )
    IGNORED_MODELS = (
        "the profile's {count} models do not fit the image's channels, so the first was used for "
        "all; leave {0} out to measure each channel"
    )
    BILEVEL = "a 1-bit image has no noise to remove, so its pixels were copied"


@dataclass(frozen=True)
class Diagnostic:
    """One thing that the user should know about a run.

    `figures` are the measurements behind it. `options` are the options that it concerns or
    suggests, as pairs of a Python keyword and a value.
    """

    kind: Kind
    figures: Mapping[str, Any] = field(default_factory=dict)
    options: tuple[tuple[str, Any], ...] = ()

    def message(self, spell: Spelling) -> str:
        """Put the diagnostic into words, with each option written by `spell`."""
        return self.kind.value.format(*(spell(*pair) for pair in self.options), **self.figures)


def as_keyword(option: str, value: Any) -> str:
    """Write an option as a Python argument, such as `strength=2`."""
    if value is None:
        return option
    return f"{option}={value:g}" if isinstance(value, float) else f"{option}={value!r}"


def first_of_each_kind(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    """Drop the repeats that an image with many channels, or a long video, would give."""
    first: dict[Kind, Diagnostic] = {}
    for diagnostic in diagnostics:
        first.setdefault(diagnostic.kind, diagnostic)
    return list(first.values())


def warn(diagnostics: Iterable[Diagnostic], stacklevel: int = 2) -> None:
    """Raise each diagnostic as a `DenoiseWarning`. `stacklevel` counts from the caller."""
    for diagnostic in diagnostics:
        warnings.warn(diagnostic.message(as_keyword), DenoiseWarning, stacklevel=stacklevel + 1)
