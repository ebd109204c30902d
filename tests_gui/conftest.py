"""What the GUI tests share with the others: the compiled kernels, and the images in `scenes`."""

import os
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
os.environ["PNLM_CACHE_DIR"] = str(ROOT / ".pytest_cache" / "kernels")
sys.path.append(str(ROOT / "tests"))
