#!/usr/bin/env bash
# Runs the tests with Python for Windows, under Wine. It needs wine and micromamba on the PATH.
# Usage: .ci/wine.sh UV FOLDER [PYTEST'S ARGUMENTS]
#
# It leaves the launcher FOLDER/python, so `FOLDER/python -m pnlm_cli ...` tries a command by hand.
set -euo pipefail
uv=$1
mkdir -p "$2"
work=$(realpath "$2")
shift 2
version=3.12
for program in wine micromamba; do
    command -v $program >/dev/null || { echo ".ci/wine.sh: install $program first" >&2; exit 1; }
done

# Microsoft's runtime libraries, which conda-forge ships, take precedence over Wine's own. Wine's
# ucrtbase lacks functions that NumPy needs, and with its OpenMP (vcomp140) LibRaw skips rows.
# The other overrides stop Wine from offering to install Mono and Gecko, or to start its debugger.
folders=("python-$version"{,/Scripts,/Library/bin})
search_path=$(printf "Z:$work/%s;" "${folders[@]}" | tr / '\\')
cat > "$work/settings" <<END
export WINEPREFIX='$work/prefix' WINEDEBUG=-all LC_ALL=C.UTF-8
export WINEDLLOVERRIDES='ucrtbase,vcomp140,msvcp140,vcruntime140,vcruntime140_1=n,b;mscoree,mshtml=;winedbg.exe=d'
export WINEPATH='$search_path'
END
# Python fails under Wine if a standard stream is a file, so `cat` stands between them below.
printf '#!/bin/sh\n. "%s"\nexec wine "%s" "$@"\n' "$work/settings" "$work/python-$version/python.exe" \
    > "$work/python"
chmod +x "$work/python"

if [[ ! $work/ready -nt pyproject.toml ]]; then
    home=$work/python-$version
    if [[ ! -e $home/python.exe ]]; then
        micromamba create --quiet --yes --prefix "$home" --platform win-64 \
            --override-channels --channel conda-forge "python=$version"
        rm -rf "$home/lib"      # It holds only pip, and Windows cannot tell it from the folder Lib.
        rm "$home/DLLs/_wmi.pyd" # Wine 8 aborts on a WMI query, and Python can do without them.
        (. "$work/settings" && wine wineboot --init && wine winecfg -v win10) </dev/null &>/dev/null
    fi
    target=(--quiet --python-platform windows --python-version "$version")
    "$uv" pip compile "${target[@]}" --extra test --no-emit-package pnlm pyproject.toml \
        --output-file "$work/requirements.txt"
    "$uv" pip install "${target[@]}" --only-binary :all: --target "$home/Lib/site-packages" \
        --requirements "$work/requirements.txt" pip setuptools
    # Wine 8 also lacks CopyFile2, which shutil calls only if this module offers it.
    echo 'import _winapi; vars(_winapi).pop("CopyFile2", None)' > "$home/Lib/site-packages/wine.pth"
    # Windows's own pip installs the checkout, and so makes a real pnlm.exe.
    "$work/python" -m pip install --quiet --no-deps --no-build-isolation --no-index --editable . \
        </dev/null 2>&1 | cat
    touch "$work/ready"
fi
# A process that a test interrupts while it starts can stay behind. Wine would then never end, and
# would keep the pipe open, so it is stopped after the tests.
(
    . "$work/settings"
    trap 'wineserver --kill || true' EXIT
    "$work/python" -m pytest -q "$@" </dev/null 2>&1
) | cat
