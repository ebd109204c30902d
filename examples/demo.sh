#!/bin/sh
# Adds noise to a photo, removes it, draws the three side by side, and makes a preview page.
# The photo, of Eileen Collins, is by NASA and in the public domain; scikit-image ships it.
set -eu
mkdir -p "${1:-.}"
cd "${1:-.}"
python -c "import imageio.v3, skimage.data; imageio.v3.imwrite('original.png', skimage.data.astronaut())"
pnlm add-noise original.png noisy.png --sigma 30 --seed 1
pnlm denoise noisy.png denoised.png
pnlm compare original.png noisy.png denoised.png --sheet before-after.png
pnlm preview noisy.png preview.html > /dev/null
echo "Open $PWD/before-after.png and $PWD/preview.html"
