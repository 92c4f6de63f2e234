# From the checkout's root: docker build -f deploy/docker/Dockerfile -t strongroom:0.1.0 .
FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/root/.cache/strongroom \
    --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/usr/local/cargo/build \
    make install DESTDIR=/out PREFIX=/usr

FROM debian:bookworm-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/usr/bin/ /usr/bin/
RUN useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin strongroom \
    && install -d -o strongroom -g strongroom -m 700 /var/lib/strongroom
USER 10001:10001
EXPOSE 8200 8201 9102
CMD ["strongroom", "server", "-config=/etc/strongroom/node.hcl"]
