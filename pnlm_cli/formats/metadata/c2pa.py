"""Recognise C2PA content credentials. They sign the file's bytes, so new pixels invalidate them."""

LOSS = "the C2PA content credentials, whose seal holds only for the old pixels"
# In every format, a manifest store begins with a JUMBF description box of this type.
_STORE = b"jumdc2pa" + bytes.fromhex("00110010800000aa00389b71")


def is_in(data: bytes | memoryview) -> bool:
    return _STORE in bytes(data)
