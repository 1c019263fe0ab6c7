#!/bin/sh
# Builds OUTDIR/libmcasclient.so.1 and the link libmcasclient.so beside it.
set -eu

if [ $# -ne 1 ]; then
    echo "usage: $0 OUTDIR" >&2
    exit 2
fi
mkdir -p -- "$1"
out=$(CDPATH='' cd -- "$1" && pwd)
CDPATH='' cd -- "$(dirname -- "$0")"

# Built aside and renamed: that leaves cgo's header behind, and never rewrites a library in use.
scratch=$(mktemp -d "$out/.build.XXXXXX")
trap 'rm -rf "$scratch"' EXIT

# The linker runs in this folder, so the version script needs no path that would have to be quoted.
# Every forked child copies the file, so it carries no debugging information.
CGO_ENABLED=1 go build -buildmode=c-shared -trimpath -buildvcs=false -o "$scratch/libmcasclient.so" \
    -ldflags '-w -extldflags=-Wl,-soname,libmcasclient.so.1,--version-script=libmcasclient.map,-z,now' .
mv -f "$scratch/libmcasclient.so" "$out/libmcasclient.so.1"
ln -sf libmcasclient.so.1 "$out/libmcasclient.so"
