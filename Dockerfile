FROM golang:1.26 AS build
WORKDIR /src
COPY go.mod go.sum ./
RUN go mod download
COPY . .
RUN make build

FROM scratch
# For rediss:// to a managed service.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /src/bin/ringproxy /ringproxy
USER 65532:65532
# The usual defaults are on loopback, which a published port cannot reach.
ENV RINGPROXY_LISTEN=0.0.0.0:6380 RINGPROXY_ADMIN=0.0.0.0:9380
EXPOSE 6380 9380
ENTRYPOINT ["/ringproxy"]
