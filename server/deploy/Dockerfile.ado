# The server with Python, NumPy and the example plugins. Build it at the root of the repository:
#   docker build -f server/deploy/Dockerfile.ado -t mcas-ado .

# Both need apt, with Python 3.11 or later. GO_IMAGE needs Go and gcc, and BASE_IMAGE a glibc that is no older.
ARG GO_IMAGE=golang:1.26-bookworm
ARG BASE_IMAGE=debian:bookworm-slim

FROM ${GO_IMAGE} AS build
RUN apt-get update && apt-get install -y --no-install-recommends python3-dev python3-pip
WORKDIR /src
COPY . .
RUN python3 -m pip wheel --no-deps --wheel-dir /out/wheel ./sdk/python
RUN install -D -m 644 -t /out/plugins examples/ado/python/nearest.py \
    && gcc -O2 -shared -fPIC -I abi/include -o /out/plugins/stats.so examples/ado/c/stats.c \
    && go build -trimpath -buildvcs=false -buildmode=c-shared -o /out/plugins/mirror.so ./examples/ado/go

FROM ${BASE_IMAGE}
# A plugin host loads Python as a shared library, whose package has the version in its name.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ibverbs-providers librdmacm1 python3-venv \
    && apt-get install -y --no-install-recommends "lib$(readlink /usr/bin/python3)" \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 11911 mcas \
    && useradd --uid 11911 --gid mcas --home-dir /var/lib/mcas --shell /usr/sbin/nologin mcas \
    && install -d -o mcas -g mcas -m 700 /var/lib/mcas
# The wheel holds the server too, and its `mcas` command gives plugins this environment.
ENV PATH=/opt/mcas/venv/bin:$PATH
RUN --mount=type=bind,from=build,source=/out/wheel,target=/wheel \
    python3 -m venv /opt/mcas/venv \
    && /opt/mcas/venv/bin/pip install --no-cache-dir "$(echo /wheel/*.whl)[numpy]"
COPY --from=build /out/plugins /opt/mcas/plugins
COPY --chmod=755 server/deploy/mcas-probe /usr/local/bin/mcas-probe

# Kubernetes can tell that a user is not root only from a number.
USER 11911:11911
WORKDIR /var/lib/mcas
VOLUME /var/lib/mcas
EXPOSE 11911
HEALTHCHECK --interval=10s --timeout=5s --start-period=10m CMD ["mcas-probe", "/readyz"]
ENTRYPOINT ["mcas"]
CMD ["serve", "--data", "/var/lib/mcas/pools", "--metrics", "127.0.0.1:9191", "--ado", "/opt/mcas/plugins/stats.so"]
