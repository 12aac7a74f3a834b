# From the top of the source tree: docker build -f deploy/Dockerfile -t tuf-auditor .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --root /usr/local

FROM debian:bookworm-slim
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 10001 -g 10001 -m 0700 /var/lib/tuf-auditor
COPY --from=build /usr/local/bin/tuf-auditor /usr/local/bin/
USER 10001:10001
VOLUME /var/lib/tuf-auditor
EXPOSE 8470
ENTRYPOINT ["tuf-auditor"]
CMD ["run", "--config", "/etc/tuf-auditor/config.toml"]
