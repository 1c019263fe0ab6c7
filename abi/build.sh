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

# The host keeps SIGURG (host.c), stacks keep room for its signal handlers (main.go), and the runtime
# holds no control-group files open.
runtime=asyncpreemptoff=1,gcshrinkstackoff=1,containermaxprocs=0,updatemaxprocs=0
linker="-Wl,-soname,libmcasclient.so.1,-z,now -Xlinker '--version-script=$PWD/libmcasclient.map'"

# Every forked child copies the file, so it carries no debugging information (-w).
CGO_ENABLED=1 go build -buildmode=c-shared -trimpath -buildvcs=false -o "$scratch/libmcasclient.so" \
    -ldflags "-w -X runtime.godebugDefault=$runtime -extldflags \"$linker\"" .
mv -f "$scratch/libmcasclient.so" "$out/libmcasclient.so.1"
ln -sf libmcasclient.so.1 "$out/libmcasclient.so"
