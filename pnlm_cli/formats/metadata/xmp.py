"""Edit an XMP packet: remove the properties that would be wrong, and add pnlm's record."""

import re

# These properties refer to a motion photo's video, a gain map, the directory that lists both, and
# extended XMP in further JPEG segments.
_REFERENCES = (
    rb"(?:G?Camera:(?:MotionPhoto|MicroVideo)\w*|hdrgm:\w+|HDRGainMap:\w+|G?Container:Directory"
    rb"|xmpNote:HasExtendedXMP)"
)
_ATTRIBUTE = re.compile(rb"\s" + _REFERENCES + rb"""\s*=\s*(?:"[^"]*"|'[^']*')""")
_START_TAG = re.compile(rb"<(" + _REFERENCES + rb")(?:\s[^<>]*)?>")
_EMPTY_PACKET = (
    b'<x:xmpmeta xmlns:x="adobe:ns:meta/">'
    b'<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#"></rdf:RDF></x:xmpmeta>'
)


def with_record(packet: bytes | None, record: str) -> bytes | None:
    """Return the packet with the record in a property of pnlm's own, after any earlier record."""
    if not record:
        return packet
    packet, text = packet or _EMPTY_PACKET, record.encode()
    if b"</pnlm:History>" in packet:
        return packet.replace(b"</pnlm:History>", b"\n" + text + b"</pnlm:History>", 1)
    description = (
        b'<rdf:Description rdf:about="" xmlns:pnlm="urn:pnlm:history:1/">'
        b"<pnlm:History>" + text + b"</pnlm:History></rdf:Description>"
    )
    return packet.replace(b"</rdf:RDF>", description + b"</rdf:RDF>", 1)


def upright(packet: bytes | None) -> bytes | None:
    """Return the packet without a rotation, for pixels to which that has been applied."""
    return packet and re.sub(
        rb"""(tiff:Orientation(?:\s*=\s*["']|>\s*))[2-8]""", rb"\g<1>1", packet
    )


def strip_references(packet: bytes, keep: bytes | None = None) -> bytes:
    """Return the XMP packet for a file that holds only the main image.

    A property is removed whether it is an attribute or an element, unless it contains `keep`.
    """
    packet = _ATTRIBUTE.sub(lambda match: match[0] if keep and keep in match[0] else b"", packet)
    parts, position = [], 0
    while match := _START_TAG.search(packet, position):
        end_tag = b"</" + match[1] + b">"
        if match[0].endswith(b"/>"):
            stop = match.end()
        elif (index := packet.find(end_tag, match.end())) >= 0:
            stop = index + len(end_tag)
        else:
            break
        parts.append(packet[position : stop if keep and keep in match[1] else match.start()])
        position = stop
    return b"".join(parts) + packet[position:]
