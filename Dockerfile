# One image for controllers, gateways and writers. See docs/guides/kubernetes.md.
FROM rust:1.95-slim-trixie AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --bin dormouse

FROM debian:trixie-slim
# With `--build-arg POSTGRES=` the image has SQLite alone. `.ci/lib.sh` reads this version, and tests it.
ARG POSTGRES=postgresql-17
RUN mkdir -p /etc/postgresql-common/createcluster.d \
    && echo 'create_main_cluster = false' >/etc/postgresql-common/createcluster.d/dormouse.conf \
    && apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates ${POSTGRES} \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --create-home dormouse
COPY --from=build /source/target/release/dormouse /usr/local/bin/dormouse
# By number, or Kubernetes cannot tell that it is not root.
USER 10001:10001
WORKDIR /home/dormouse
ENTRYPOINT ["dormouse"]
CMD ["serve"]
