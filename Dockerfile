# One small image with cache-server and cache-operator, linked statically.
#
#   docker build -t ringcache:0.3.0 .
#
# With `--build-arg BINARIES=prebuilt`, the build context is a folder that holds the two binaries instead.
ARG BINARIES=compiled

FROM rust:1.95-bookworm AS compiled
WORKDIR /src
COPY . .
# Platforms that are built at once would otherwise wait for each other's locks, or overwrite each other's files.
ARG TARGETPLATFORM
RUN --mount=type=cache,id=ringcache-registry-${TARGETPLATFORM},target=/usr/local/cargo/registry \
    --mount=type=cache,id=ringcache-target-${TARGETPLATFORM},target=/cache \
    CARGO_TARGET_DIR=/cache scripts/build-shipping /out

FROM scratch AS prebuilt
COPY cache-server cache-operator /out/

FROM ${BINARIES} AS binaries

FROM scratch
COPY --from=binaries /out/cache-server /out/cache-operator /usr/local/bin/
ENV PATH=/usr/local/bin
USER 65532:65532
CMD ["cache-server", "--bind=::"]
