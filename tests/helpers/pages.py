"""Reads what a saved preview page holds."""

import base64
import json
import re
import zlib
from pathlib import Path

import numpy as np


def facts_of(name):
    return json.loads(
        re.search(r'application/json">(.*?)</script>', Path(name).read_text("utf-8"))[1]
    )


def unpack(packed):
    """Decode samples as the page's script does."""
    count = np.prod(packed["shape"])
    planes = np.frombuffer(zlib.decompress(base64.b64decode(packed["data"])), "u1")
    differences = planes.reshape(-1, count).T.copy().view(f"<u{len(planes) // count}")
    levels = differences.reshape(-1, packed["shape"][2]).cumsum(0, differences.dtype)
    return packed["offset"] + packed["step"] * levels.reshape(packed["shape"]).astype(float)
