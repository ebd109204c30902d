"""Find the video of a motion photo, which phones store in or after the still image's file."""

import re

VIDEO = "the motion photo's video"
# An MP4 or QuickTime file starts with a short `ftyp` box, whose brand is not that of an image.
# The pattern starts with the box's type, since a literal is much faster to search for.
_VIDEO_HEADER = re.compile(
    rb"ftyp(?<=\0\0\0[\x10-\xff]ftyp)(?!avi[fs]|he[iv]|m[is]f1|jxl )[ -~]{4}"
)


def has_video(data: bytes | memoryview) -> bool:
    """Return whether a video file starts anywhere in `data`."""
    return _VIDEO_HEADER.search(data) is not None


def name_trailer(trailer: bytes) -> str:
    """Describe the bytes that follow the end of an image, for a message about their loss."""
    size = f"{len(trailer):,} bytes after the image's end"
    return f"{VIDEO} ({size})" if has_video(trailer) else size
