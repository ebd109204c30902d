"""Marks for the tests that cannot run everywhere. CI lists each such skip with its reason."""

import ctypes
import os
import sys

import pytest

IS_WINDOWS = os.name == "nt"
IS_WINE = IS_WINDOWS and hasattr(ctypes.CDLL("ntdll"), "wine_get_version")

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux")


def not_on_windows(what):
    return pytest.mark.skipif(IS_WINDOWS, reason=f"Windows has no {what}")


def not_under_wine(why):
    """Mark a test that should pass on a real Windows."""
    return pytest.mark.skipif(IS_WINE, reason=f"Wine {why}")
