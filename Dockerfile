# The builder needs Rust, a C compiler and CA certificates. The runtime needs only glibc, no older
# than the builder's, and libgcc: nothing is run in it, so an image without a shell will do.
ARG BUILDER_IMAGE=docker.io/library/rust:1.95-bookworm
ARG RUNTIME_IMAGE=docker.io/library/debian:bookworm-slim

FROM ${BUILDER_IMAGE} AS builder
WORKDIR /source
COPY . .
RUN cargo build --release --locked --bin headgate \
    && mkdir -p /out/state/headgate \
    && cp target/release/headgate /out/ \
    && rm -r target

FROM ${RUNTIME_IMAGE}
COPY --from=builder /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY --from=builder /out/headgate /usr/local/bin/headgate
# A new volume takes its owner from the folder that it is mounted on.
COPY --from=builder --chown=65532:65532 /out/state/headgate /var/lib/headgate

# By number, so that Kubernetes can tell that it is not root.
USER 65532:65532
WORKDIR /var/lib/headgate

# These beat the policy's addresses, which default to a loopback that nothing outside can reach.
# The store is left to the policy: a variable here would silently replace its Redis.
ENV HEADGATE_LISTEN=0.0.0.0:8080 HEADGATE_ADMIN=0.0.0.0:9090
EXPOSE 8080 9090

HEALTHCHECK --interval=10s --timeout=7s --start-period=30s CMD ["/usr/local/bin/headgate", "health"]
ENTRYPOINT ["/usr/local/bin/headgate"]
CMD ["run", "/etc/headgate/policy.yaml"]
