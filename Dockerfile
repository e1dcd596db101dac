# Builds the three programs as static binaries, and puts them in an image that has nothing else.
# BUILDER is any image with a shell, Rust 1.95 or later, a C compiler and a static glibc.
ARG BUILDER=rust:1.95-slim-bookworm

FROM ${BUILDER} AS build
WORKDIR /src
COPY Cargo.toml Cargo.lock ./
COPY crates crates
# Naming the target keeps the static flag away from build scripts and macros.
RUN target=$(rustc --print host-tuple) \
    && RUSTFLAGS='-C target-feature=+crt-static' CARGO_PROFILE_RELEASE_STRIP=symbols \
        cargo build --locked --release --target "$target" --package bucketline --bins \
    && cd "target/$target/release" \
    && install -D -t /out/root/usr/local/bin bucketline bucketline-peer bucketline-source \
    && mkdir -p /out/own/data /out/own/tmp

# scripts/image makes the same image from programs that are already built. It takes the lines from
# here on, and supplies /out itself.
FROM scratch
COPY --from=build /out/root /
COPY --from=build --chown=65532:65532 /out/own /
USER 65532:65532
ENV PATH=/usr/local/bin
WORKDIR /data
CMD ["bucketline", "--help"]
