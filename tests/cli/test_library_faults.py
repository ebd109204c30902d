"""A sound file is not blamed for a library that is called wrongly, or is of the wrong version."""

import importlib.metadata
from pathlib import Path

import av
import imagecodecs
import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from scenes import photo

from pnlm_cli.app import run
from pnlm_cli.formats.microscopy.acquisition import tolerating_damage
from pnlm_cli.messages.errors import MissingExtraError, UserError, importing_extra

# Each row has a file, a function that writes it, and a library's function that reading it calls.
READERS = [
    ("a.tif", tifffile.imwrite, tifffile, "TiffFile"),
    ("a.avif", imagecodecs.imwrite, imagecodecs, "avif_decode"),
    ("a.zarr", zarr.save_array, zarr, "open_group"),
    ("a.mkv", lambda name, _: Path(name).write_bytes(b"\x1aE\xdf\xa3\x80"), av, "open"),
]


def version_of(library):
    return f"{library.__name__} {importlib.metadata.version(library.__name__)}"


def failing(kind):
    def fail(*arguments, **keywords):
        raise kind("no such thing")

    return fail


@pytest.mark.parametrize("kind", [TypeError, AttributeError, ImportError])
@pytest.mark.parametrize(("name", "write", "library", "function"), READERS)
def test_a_wrong_call_is_our_fault(cli, monkeypatch, kind, name, write, library, function):
    write(name, photo())
    monkeypatch.setattr(library, function, failing(kind))
    (line,) = cli("denoise", name, f"out-{name}", code=1).lines
    assert name in line and version_of(library) in line and "fault in pnlm" in line
    assert "damaged" not in line and "good copy" not in line


def test_bad_data_is_still_called_damaged(cli, monkeypatch):
    tifffile.imwrite("a.tif", photo())
    monkeypatch.setattr(tifffile, "TiffFile", failing(ValueError))
    assert "damaged" in cli("denoise", "a.tif", "out.tif", code=1).err


@pytest.mark.parametrize("arguments", ["denoise a.npy out.avif", "batch . out --format avif"])
def test_a_failing_encoder_is_named_with_its_version(cli, monkeypatch, capsys, arguments):
    np.save("a.npy", photo())
    monkeypatch.setattr(imagecodecs, "avif_encode", failing(KeyError))
    assert run(arguments.split()) == 1
    assert version_of(imagecodecs) in capsys.readouterr().err


def test_a_library_of_the_wrong_version_is_not_called_missing():
    with pytest.raises(UserError, match=version_of(nibabel)) as caught, importing_extra("a", "x"):
        from nibabel import absent  # noqa: F401
    assert not isinstance(caught.value, MissingExtraError)


def test_a_wrong_call_for_metadata_is_our_fault_too():
    warnings = []
    with tolerating_damage(warnings, "settings"):
        nibabel.load()
    assert "fault in pnlm" in warnings[0] and "export" not in warnings[0]
