#!/bin/sh
# A batch on a Dask cluster, here two workers on this machine: sh cluster.sh IN_DIR OUT_DIR [PORT]
set -eu
address="tcp://127.0.0.1:${3:-8786}"
dask scheduler --host 127.0.0.1 --port "${3:-8786}" --dashboard-address 127.0.0.1:0 2>/dev/null &
scheduler=$!
dask worker "$address" --nworkers 2 --nthreads 1 --host 127.0.0.1 \
    --dashboard-address 127.0.0.1:0 2>/dev/null &
trap 'kill $! $scheduler; wait' EXIT
pnlm batch "$1" "$2" --scheduler "$address" --threads 1
