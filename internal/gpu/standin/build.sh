#!/bin/sh
# Builds the stand-in CUDA driver as OUTDIR/libcuda.so.1. It is for tests only; see standin.h.
set -eu

if [ $# -ne 1 ]; then
    echo "usage: $0 OUTDIR" >&2
    exit 2
fi
mkdir -p -- "$1"
cc -std=gnu11 -D_GNU_SOURCE -O1 -g -Wall -Wextra -Werror -shared -fPIC -fvisibility=hidden \
    -Wl,-soname,libcuda.so.1 -o "$1/libcuda.so.1" "$(dirname -- "$0")"/*.c -pthread -ldl
