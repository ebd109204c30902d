#!/bin/sh
# A batch on a Dask cluster, here two workers on this machine: sh cluster.sh IN_DIR OUT_DIR [PORT]
set -eu
port=${3:-8786}
address="tcp://127.0.0.1:$port"
dask scheduler --host 127.0.0.1 --port "$port" --dashboard-address 127.0.0.1:0 2>/dev/null &
started=$!
trap 'kill -KILL $started' EXIT  # asked gently, Dask can hang while a worker is still starting
for _ in 1 2; do
    dask worker "$address" --no-nanny --nthreads 1 --host 127.0.0.1 \
        --dashboard-address 127.0.0.1:0 2>/dev/null &
    started="$started $!"
done
pnlm batch "$1" "$2" --scheduler "$address" --threads 1
