ARG BUILD_IMAGE=rust:1.95-bookworm
# It must have bash, and the C library of the build image or a later one.
ARG RUNTIME_IMAGE=debian:bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /src
COPY . .
RUN cargo install --locked --path . --root /out

FROM ${RUNTIME_IMAGE}
COPY --from=build /out/bin/forecached /usr/local/bin/
COPY deploy/docker-entrypoint.sh /usr/local/bin/
# The user, its id and the program's second name are those of the official memcached image.
RUN groupadd --system --gid 11211 memcache \
    && useradd --system --uid 11211 --gid memcache memcache \
    && install -d -o memcache -g memcache -m 700 /var/lib/forecached \
    && ln -s forecached /usr/local/bin/memcached
# A config file, a variable or a flag overrides these.
ENV FORECACHED_DEFAULT_LISTEN=* FORECACHED_DEFAULT_HTTP=*:9151
USER 11211:11211
EXPOSE 11211 9151
# Both ports open only once the cache is ready. With other ports, replace this check.
HEALTHCHECK --interval=10s --timeout=3s --start-period=2m \
    CMD ["bash", "-c", ": <>/dev/tcp/127.0.0.1/11211 || : <>/dev/tcp/127.0.0.1/9151"]
ENTRYPOINT ["docker-entrypoint.sh"]
CMD ["forecached"]
