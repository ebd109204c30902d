"""The sentence in which an output says how it was denoised. docs/files.md says where it is stored.

It is plain ASCII, and no format compresses it. So it is found again by a search through the file's
bytes, which is far quicker than opening the picture.
"""

import contextlib
import mmap
import re
import zlib
from pathlib import Path

from pnlm import __version__

KEY = "pnlm"  # Formats with named texts store the record under this name.
START = "Denoised with pnlm "
END_BYTES = 1 << 18  # A record nearly always lies within this distance of an end of its file.
LARGEST_SEARCHED = 1 << 28  # In a larger file, only the ends are searched.
_SETTINGS = re.compile(START.encode() + rb"[\w.]+ \[([ -~]{0,2000}?)\]")
_CARD_BREAK = re.compile(rb" +(?:HISTORY +)?")  # FITS wraps a text into cards.


def compose(settings: str, noise: str) -> str:
    """Return the record for these flags, and for this description of the noise."""
    return f"{START}{__version__} [{settings}]; {noise}."


def find_settings(path: Path) -> list[str]:
    """Return the flags of each record in a file. The list is empty if the file cannot be read."""
    with contextlib.suppress(OSError, ValueError, zlib.error), path.open("rb") as file:
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            head = data[:END_BYTES]
            if head.startswith(b"\x1f\x8b"):
                head = zlib.decompressobj(wbits=31).decompress(head, 4 * END_BYTES)
            found = _SETTINGS.findall(head) + _SETTINGS.findall(data[-END_BYTES:])
            if not found and len(data) <= LARGEST_SEARCHED:
                found = _SETTINGS.findall(data)
        return list(dict.fromkeys(_CARD_BREAK.sub(b" ", each).decode().strip() for each in found))
    return []
