VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
LDFLAGS := -s -w -X github.com/ringproxy/ringproxy/internal/version.stamp=$(VERSION)
OUT ?= bin/ringproxy
SYSTEMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64
FUZZTIME ?= 30s
SOAK ?= 10m
SEED ?= 1
export PATH := $(PATH):/usr/sbin

REDIS := redis-server:redis-server redis-cli:redis-tools
MEMCACHED := memcached:memcached
PYTHON := /usr/lib/python3/dist-packages
CLIENTS := $(PYTHON)/redis:python3-redis $(PYTHON)/celery:python3-celery $(PYTHON)/rq:python3-rq \
	sidekiq:ruby-sidekiq php:php-cli /usr/share/doc/php-redis:php-redis npm:npm \
	$(PYTHON)/pymemcache:python3-pymemcache $(PYTHON)/pylibmc:python3-pylibmc \
	/usr/share/doc/ruby-dalli:ruby-dalli prometheus-redis-exporter:prometheus-redis-exporter

.PHONY: build dist test test-dist soak compat lint cross bench pgo fuzz

# A static binary.
build:
	CGO_ENABLED=0 go build -trimpath -ldflags '$(LDFLAGS)' -o $(OUT) .

# Archives, .deb packages and checksums, in dist/.
dist: bin/nfpm
	VERSION='$(VERSION)' scripts/dist $(SYSTEMS)

bin/nfpm: tools/go.mod
	go build -C tools -o ../$@ github.com/goreleaser/nfpm/v2/cmd/nfpm

# Makes this machine's packages, and serves from them.
test-dist:
	@scripts/install-servers $(REDIS)
	$(MAKE) dist SYSTEMS=linux/$$(go env GOARCH)
	TEST_DIST='$(CURDIR)/dist' TEST_VERSION='$(VERSION)' go test -count 1 -run Packages ./e2e

# The end-to-end tests in which the driver plays a part.
SOCKET_TESTS := Chaos|Shutdown|Silent|Dead|Link|Left|Vanish|Pipeline|ReadsLate|BulkLoad|LargeValues|Socket|TLS|Whole|Descriptors|DoesNotRead

# Every test, with the race detector, and those on the other drivers too.
test:
	@scripts/install-servers $(REDIS) gcc:gcc $(MEMCACHED) memccapable:libmemcached-tools \
		nutcracker:nutcracker prometheus:prometheus promtool:prometheus etcd:etcd-server \
		chromium:chromium chromedriver:chromium-driver
	TEST_REQUIRE_SERVERS=1 go test -pgo off -race ./...
	for driver in epoll portable; do \
		TEST_REQUIRE_SERVERS=1 RINGPROXY_DRIVER=$$driver go test -race -short -run '$(SOCKET_TESTS)' ./e2e || exit; \
	done

# The chaos test, for SOAK.
soak:
	@scripts/install-servers $(REDIS) $(MEMCACHED) gcc:gcc
	TEST_REQUIRE_SERVERS=1 go test -race -count 1 -timeout 0 -v -run Chaos ./e2e -chaos $(SOAK) -chaos-seed $(SEED)

# Real clients and frameworks through the proxy.
compat:
	@scripts/install-servers $(REDIS) $(MEMCACHED) $(CLIENTS)
	cd compat/node && npm ci --ignore-scripts --omit=optional --no-audit --no-fund
	TEST_REQUIRE_SERVERS=1 go test -tags compat -count 1 -v ./compat

lint: bin/golangci-lint
	go vet -pgo off -tags compat ./...
	GOFLAGS="$$(go env GOFLAGS) -pgo=off" bin/golangci-lint run

bin/golangci-lint: tools/go.mod
	go build -C tools -o ../$@ github.com/golangci/golangci-lint/v2/cmd/golangci-lint

# Compiles for the other supported systems.
cross:
	for system in linux/arm64 darwin/arm64 darwin/amd64 windows/amd64; do \
		CGO_ENABLED=0 GOOS=$${system%/*} GOARCH=$${system#*/} go build -pgo off -o /dev/null . || exit; \
	done

# Options go in BENCH; see go run ./bench -h.
bench: build
	@scripts/install-servers $(REDIS) $(MEMCACHED) nutcracker:nutcracker
	go run ./bench $(BENCH)

# Renews the profile that the compiler optimises by. Do it after changing the hot path.
pgo: build
	@scripts/install-servers $(REDIS) $(MEMCACHED) nutcracker:nutcracker
	mkdir -p bin/profiles
	go run ./bench -profiles bin/profiles -duration 8s -run 'get-depth|set|mget|memcached'
	go tool pprof -proto bin/ringproxy bin/profiles/*.prof >bin/default.pgo
	mv bin/default.pgo default.pgo

# Runs each fuzz target for FUZZTIME.
fuzz:
	@grep -r --include='*_test.go' -o '^func Fuzz[A-Za-z]*' . | while IFS=: read -r file func; do \
		go test -run '^$$' -fuzz "^$${func#func }$$" -fuzztime $(FUZZTIME) "$$(dirname "$$file")" || exit; \
	done
