"""The photographs from which scenes are cropped. docs/noise.md says where they come from."""

import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image
from skimage import data

# The first 18 of the 24 Kodak images are for training, and the rest for validation.
KODAK_TRAINING_COUNT = 18
CLEAN_VALIDATION_STEP = 6  # Every sixth photo of clean/ is for validation.
TRAINING_SAMPLES = ("astronaut", "coffee", "rocket", "immunohistochemistry", "retina")
VALIDATION_SAMPLES = ("chelsea", "coins")
# These are Debian's packages, each with the names of the photographs that are taken from it.
WALLPAPERS = {
    "lomiri-wallpapers-16.04": (
        *("Bridge", "Dragonfly", "Picture_0B", "Picture_1A", "Wine", "aitzgorri", "free"),
        *("friends", "greentock", "life", "picosdeeuropa", "seeding", "sunset"),
    ),
    "lomiri-wallpapers-20.04": ("Kleiber",),
    "mate-backgrounds": (
        *("Aqua", "Blinds", "Dune", "Elephants", "Garden", "GreenMeadow", "LadyBird"),
        *("RainDrops", "TwoWings", "Wood", "YellowFlower"),
    ),
    "plasma-workspace-wallpapers": (
        *("BytheWater", "ColdRipple", "ColorfulCups", "EveningGlow", "FallenLeaf", "Grey", "Kite"),
        *("OneStandsOut", "Path"),
    ),
}
# A wallpaper is reduced until its longer side is below this, and at least by half. That removes
# its own noise and its JPEG artefacts.
WALLPAPER_SIDE = 1000


@dataclass(frozen=True)
class PhotoSet:
    """The 8-bit RGB photographs (y, x, 3) from which scenes are cropped."""

    photos: Sequence[np.ndarray]
    textures: Sequence[np.ndarray]

    @classmethod
    def training_images(cls, folder: Path, wallpapers: Path | None = None) -> "PhotoSet":
        """Load the training set. `folder` must hold kodak24/, and GB82's photos in clean/."""
        gb82 = _paths(folder / "clean", "gb82_*")
        del gb82[::CLEAN_VALIDATION_STEP]
        paths = gb82 + _paths(folder / "kodak24")[:KODAK_TRAINING_COUNT]
        paths += _paths(wallpapers) if wallpapers else []
        photos = [*map(_load, paths), *_load_samples(TRAINING_SAMPLES)]
        return cls(photos, _load_samples(("brick", "grass")))

    @classmethod
    def validation_images(cls, folder: Path | None) -> "PhotoSet":
        """Load the validation set, which shares no image with the training set.

        Without a data folder, it has only scikit-image's samples.
        """
        photos = [*_load_samples(VALIDATION_SAMPLES), _as_rgb(data.stereo_motorcycle()[0])]
        if folder:
            photos += map(_load, _paths(folder / "kodak24")[KODAK_TRAINING_COUNT:])
            photos += map(_load, _paths(folder / "set12"))
            photos += map(_load, _paths(folder / "clean")[::CLEAN_VALIDATION_STEP])
        return cls(photos, _load_samples(("gravel",)))


def fetch_wallpapers(folder: Path) -> None:
    """Put the reduced wallpapers into a folder, and download the packages that this needs.

    A package that already lies in the folder is not downloaded. Nothing is installed.
    """
    folder.mkdir(parents=True, exist_ok=True)
    for package, names in WALLPAPERS.items():
        if all((folder / f"{name}.png").exists() for name in names):
            continue
        with tempfile.TemporaryDirectory() as unpacked:
            try:
                if not any(folder.glob(f"{package}_*.deb")):
                    subprocess.run(["apt-get", "download", package], cwd=folder, check=True)
                archive = max(folder.glob(f"{package}_*.deb"))
                subprocess.run(["dpkg-deb", "--extract", archive, unpacked], check=True)
            except (OSError, subprocess.CalledProcessError) as error:
                raise SystemExit(
                    f"{package}: cannot get this package ({error}); put Debian 12's .deb of it "
                    f"into {folder}, and install dpkg"
                ) from None
            for name in names:
                _reduce_wallpaper(Path(unpacked), name, folder / f"{name}.png")


def _reduce_wallpaper(unpacked: Path, name: str, target: Path) -> None:
    patterns = f"{name}.jpg", f"{name}_by_*.jpg", f"{name}/contents/images/2560x1600.jpg"
    if not (found := [path for pattern in patterns for path in unpacked.rglob(pattern)]):
        raise SystemExit(f"{name}: its package lacks this picture; use the package of Debian 12")
    picture = Image.open(found[0]).convert("RGB")
    factor = max(max(picture.size) // WALLPAPER_SIDE + 1, 2)
    size = picture.width // factor, picture.height // factor
    picture.resize(size, Image.Resampling.LANCZOS).save(part := target.with_suffix(".part"), "PNG")
    part.replace(target)


def _as_rgb(image: np.ndarray) -> np.ndarray:
    return np.asarray(Image.fromarray(image).convert("RGB"))


def _load_samples(names: Sequence[str]) -> list[np.ndarray]:
    """Load the named sample images of scikit-image as RGB."""
    return [_as_rgb(getattr(data, name)()) for name in names]


def _paths(folder: Path, stem: str = "*") -> list[Path]:
    """Return a folder's PNG and WebP files, in the order of their names."""
    if not (paths := sorted([*folder.glob(f"{stem}.png"), *folder.glob(f"{stem}.webp")])):
        raise SystemExit(f"{folder}: no images here; docs/quality.md lists what the folder holds")
    return paths


def _load(path: Path) -> np.ndarray:
    return np.asarray(Image.open(path).convert("RGB"))
