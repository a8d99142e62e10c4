FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked

# The database of the `replicas` profile: Debian's BaseX, the oldest release that the tests run against.
FROM debian:bookworm-slim AS basex
RUN apt-get update && apt-get install -y --no-install-recommends basex default-jre-headless \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --create-home --home-dir /data basex
USER 10001
ENV HOME=/data
VOLUME /data
CMD ["basexserver"]

FROM debian:bookworm-slim AS minview
# curl is for the health checks.
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates curl \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 minview \
    && install -d -o minview /data
COPY --from=build /source/target/release/minview /usr/local/bin/
USER 10001
EXPOSE 7400 7401
ENTRYPOINT ["minview"]
CMD ["--help"]
