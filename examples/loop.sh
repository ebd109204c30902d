#!/bin/sh
# A shell loop over a folder: sh loop.sh IN_DIR OUT_DIR
# `pnlm batch IN_DIR OUT_DIR` does the same in one process.
set -eu
mkdir -p "$2"
for file in "$1"/*.png; do
    pnlm denoise "$file" "$2/$(basename "$file")" --sigma 30
done
