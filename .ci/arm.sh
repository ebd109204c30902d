#!/usr/bin/env bash
# Runs the kernels' tests on an emulated 64-bit ARM. It needs Debian or Ubuntu, with
# qemu-user-static installed, but no root. Usage: .ci/arm.sh PYTHON FOLDER [PYTEST'S ARGUMENTS]
set -euo pipefail
python=$1
mkdir -p "$2"/{apt/lists/partial,root}
work=$(realpath "$2")
shift 2

# A package list of its own, so that the system's stays as it is.
apt=(-o APT::Architecture=arm64 -o APT::Architectures::=arm64 -o Dir::State="$work/apt"
     -o Dir::State::status=/dev/null -o Dir::Cache="$work/apt" -o Debug::NoLocking=true)
if [ ! -e "$work/ready" ]; then
    apt-get "${apt[@]}" -qq update
    mkdir -p "$work/apt/archives/partial"
    apt-get "${apt[@]}" -qq install --download-only --no-install-recommends python3 libstdc++6
    for package in "$work"/apt/archives/*.deb; do dpkg -x "$package" "$work/root"; done
    [ -e "$work/root/lib" ] || ln -s usr/lib "$work/root/lib"
    version=$(readlink "$work/root/usr/bin/python3")
    "$python" -m pip install --quiet --target "$work/site" --only-binary=:all: \
        --python-version "${version#python}" \
        --platform manylinux_2_28_aarch64 --platform manylinux_2_27_aarch64 \
        --platform manylinux2014_aarch64 numba scipy pytest hypothesis
    ln -sfn "$PWD/kernels" "$work/site/pnlm_kernels"
    touch "$work/ready"
fi
PYTHONHOME="$work/root/usr" PYTHONPATH="$work/site" qemu-aarch64-static -cpu cortex-a72 -L "$work/root" \
    "$work/root/usr/bin/python3" -m pytest -q tests/kernels/test_kernels.py "$@"
