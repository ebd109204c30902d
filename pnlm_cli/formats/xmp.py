"""XMP that speaks of other parts of its file."""

import re

# A motion photo's video, a gain map, the list of both, and XMP that carries on in other segments.
_PROMISES = (
    rb"(?:G?Camera:(?:MotionPhoto|MicroVideo)\w*|hdrgm:\w+|HDRGainMap:\w+|G?Container:Directory"
    rb"|xmpNote:HasExtendedXMP)"
)
_ATTRIBUTE = re.compile(rb"\s" + _PROMISES + rb"""\s*=\s*(?:"[^"]*"|'[^']*')""")
_OPENING = re.compile(rb"<(" + _PROMISES + rb")(?:\s[^<>]*)?>")


def without_promises(packet: bytes, keep: bytes | None = None) -> bytes:
    """For a file that holds the main picture alone. Properties that contain `keep` stay."""
    packet = _ATTRIBUTE.sub(lambda found: found[0] if keep and keep in found[0] else b"", packet)
    parts, done = [], 0
    while found := _OPENING.search(packet, done):
        closing = b"</" + found[1] + b">"
        if found[0].endswith(b"/>"):
            stop = found.end()
        elif (at := packet.find(closing, found.end())) >= 0:
            stop = at + len(closing)
        else:
            break
        parts.append(packet[done : stop if keep and keep in found[1] else found.start()])
        done = stop
    return b"".join(parts) + packet[done:]
