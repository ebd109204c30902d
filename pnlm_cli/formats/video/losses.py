"""Name what a written video lacks, by reading it back and comparing it with its input.

What survives depends on the codec, the container and FFmpeg's version, so it is not predicted.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from av.stream import Disposition

from .encoders import FULL_RANGE, RGB_MATRIX, UNSPECIFIED, mastering_display, same_samples
from .reader import BOTTOM_FIELD_FIRST, ContainerReader, codec_name
from .tracks import describe_track, is_timecode

SIDE_DATA_LABELS = {
    "DISPLAYMATRIX": "the rotation",
    "MASTERING_DISPLAY_METADATA": "the HDR mastering display",
    "CONTENT_LIGHT_LEVEL": "the HDR content light level",
    "DYNAMIC_HDR_PLUS": "HDR10+ metadata",
    "DYNAMIC_HDR_VIVID": "HDR Vivid metadata",
    "DOVI_RPU_BUFFER": "Dolby Vision metadata",
    "DOVI_METADATA": "Dolby Vision metadata",
    "AMBIENT_VIEWING_ENVIRONMENT": "the ambient viewing environment",
    "ICC_PROFILE": "the ICC profile",
    "SPHERICAL": "the 360° projection",
    "STEREO3D": "the stereo 3-D layout",
    "VIEW_ID": "the second view",
    "A53_CC": "closed captions",
    "AFD": "the active format description",
    "S12M_TIMECODE": "the frames' timecodes",
}
# These tags describe how a file was written, and would be wrong in another file.
TECHNICAL_TAGS = (
    *("major_brand", "minor_version", "compatible_brands", "encoder", "software", "handler_name"),
    *("vendor_id", "duration", "bps", "number_of_", "_statistics_", "alpha_mode"),
)
MOST_TAGS_NAMED = 6


def is_technical(key: str) -> bool:
    return key.lower().startswith(TECHNICAL_TAGS)


def picture_properties(reader: ContainerReader) -> dict[str, Any]:
    """Return what a video states about how to show its frames, by the labels used in warnings."""
    first, is_yuv = reader.first, any(each.is_chroma for each in reader.components)
    has_matrix = is_yuv and first.colorspace not in (UNSPECIFIED, RGB_MATRIX)
    is_subsampled = is_yuv and reader.components[1].shape[0] < first.height
    location, aspect = reader.chroma_location(), reader.stream.sample_aspect_ratio
    properties = {
        "the colour primaries": first.color_primaries != UNSPECIFIED and first.color_primaries,
        "the transfer function": first.color_trc != UNSPECIFIED and first.color_trc,
        "the colour matrix": has_matrix and first.colorspace,
        "the tag for full range": is_yuv and first.color_range == FULL_RANGE,
        # Players assume "left" where nothing is stated.
        "the chroma location": is_subsampled and location != "left" and location,
        "the sample aspect ratio": aspect and aspect != 1 and round(float(aspect), 2),
        "the field order": reader.is_interlaced and 1 + (reader.field_order in BOTTOM_FIELD_FIRST),
    }
    properties |= {
        label: True for kind, label in SIDE_DATA_LABELS.items() if kind in reader.side_data
    }
    if display := mastering_display(reader.side_data):
        properties[SIDE_DATA_LABELS["MASTERING_DISPLAY_METADATA"]] = round(display[-1])
    return {label: value for label, value in properties.items() if value}


def find_losses(
    before: ContainerReader, after: ContainerReader, pairs: Sequence[tuple[int, int]]
) -> tuple[list[str], list[str]]:
    """Return what was dropped and what was changed. `pairs` has each track's two indices."""
    kept = picture_properties(after)
    dropped = [key for key, value in picture_properties(before).items() if kept.get(key) != value]
    if len(after.container.chapters()) < len(before.container.chapters()):
        dropped.append("the chapters")
    written_tags = after.stream.metadata | after.container.metadata
    tags = _missing_tags(before.container.metadata, written_tags)
    for old_index, new_index in pairs:
        old = before.container.streams[old_index]
        if new_index >= len(after.container.streams):  # MP4 leaves out a track without packets.
            dropped.append(describe_track(old))
            continue
        new = after.container.streams[new_index]
        tags += _missing_tags(old.metadata, after.container.metadata | new.metadata)
        lost = Disposition(old.disposition & ~new.disposition & ~Disposition.default)
        dropped += [f"the flag '{flag.name}' of track {old_index}" for flag in lost]
    for track in filter(is_timecode, before.other_tracks):
        reel = {key: value for key, value in track.metadata.items() if key == "reel_name"}
        tags += _missing_tags(
            reel, {k: v for each in after.container.streams for k, v in each.metadata.items()}
        )
    if tags := list(dict.fromkeys(tags)):
        named = ", ".join(tags[:MOST_TAGS_NAMED] + ["..."] * (len(tags) > MOST_TAGS_NAMED))
        dropped.append(f"the tag{'s' * (len(tags) > 1)} {named}")

    changes = []
    old_codec, new_codec = codec_name(before.stream), codec_name(after.stream)
    if old_codec != new_codec and before.format.name != "Y4M":
        changes.append(f"encodes the video as {new_codec} instead of {old_codec}")
    old_format, new_format = before.result_format, after.first.format.name
    if not same_samples(old_format, new_format):
        changes.append(f"converts {old_format} to {new_format}")
    return dropped, changes


def _missing_tags(before: Mapping[str, str], after: Mapping[str, str]) -> list[str]:
    """Return the keys of the tags whose values are gone. A container may rename a key."""
    values = "\0".join(after.values())
    keys = {key.lower() for key in after}
    return [
        key.lower()
        for key, value in before.items()
        if not is_technical(key) and value != "und" and key.lower() not in keys
        if value not in values
    ]


def as_warnings(container: str, dropped: Sequence[str], changes: Sequence[str]) -> list[str]:
    """Return one line with all that writing changed and dropped, or none."""
    parts = [*changes, *[f"drops {', '.join(dropped)}"] * bool(dropped)]
    return [f"writing {container} {'; '.join(parts)}"] if parts else []
