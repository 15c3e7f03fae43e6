# From the repository's root: docker build -f deploy/Dockerfile -t promptgate:0.1.0 .

FROM rust:1.95-slim-bookworm AS build
WORKDIR /source
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/source/target \
    cargo install --locked --path . --root /out \
    && mkdir /out/state

# The C library and CA roots, with no shell and no package manager.
FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /out/bin/promptgate /usr/local/bin/promptgate
COPY --from=build --chown=65532:65532 /out/state /var/lib/promptgate
COPY gateway.toml /etc/promptgate/gateway.toml
COPY LICENSE /usr/share/doc/promptgate/LICENSE

# A published port cannot reach a container's loopback. These variables beat the config file.
ENV PROMPTGATE_CONFIG=/etc/promptgate/gateway.toml \
    PROMPTGATE_LISTEN=0.0.0.0:8484 \
    PROMPTGATE_ADMIN_LISTEN=0.0.0.0:8485

# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
WORKDIR /var/lib/promptgate
VOLUME /var/lib/promptgate
EXPOSE 8484 8485
HEALTHCHECK --interval=10s --timeout=5s --start-period=20s CMD ["/usr/local/bin/promptgate", "health"]
ENTRYPOINT ["/usr/local/bin/promptgate"]
