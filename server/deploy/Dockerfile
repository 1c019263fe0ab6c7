# The server, with its bundled plugins. Build it at the root of the repository:
#   docker build -f server/deploy/Dockerfile -t mcas .

# GO_IMAGE needs Go and gcc. BASE_IMAGE needs apt, and a glibc that is no older.
ARG GO_IMAGE=golang:1.26-bookworm
ARG BASE_IMAGE=debian:bookworm-slim

FROM ${GO_IMAGE} AS build
WORKDIR /src
COPY . .
RUN CGO_ENABLED=1 go build -trimpath -buildvcs=false -o /out/mcas ./server/cmd/mcas

FROM ${BASE_IMAGE}
RUN apt-get update \
    && apt-get install -y --no-install-recommends ibverbs-providers librdmacm1 \
    && rm -rf /var/lib/apt/lists/* \
    && groupadd --gid 11911 mcas \
    && useradd --uid 11911 --gid mcas --home-dir /var/lib/mcas --shell /usr/sbin/nologin mcas \
    && install -d -o mcas -g mcas -m 700 /var/lib/mcas
COPY --from=build /out/mcas /usr/local/bin/mcas
COPY --chmod=755 server/deploy/mcas-probe /usr/local/bin/mcas-probe
COPY --chmod=644 LICENSE /usr/local/share/mcas-LICENSE

# Kubernetes can tell that a user is not root only from a number.
USER 11911:11911
WORKDIR /var/lib/mcas
VOLUME /var/lib/mcas
EXPOSE 11911
HEALTHCHECK --interval=10s --timeout=5s --start-period=10m CMD ["mcas-probe", "/readyz"]
ENTRYPOINT ["mcas"]
CMD ["serve", "--data", "/var/lib/mcas/pools", "--metrics", "127.0.0.1:9191"]
