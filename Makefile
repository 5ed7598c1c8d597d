VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
LDFLAGS := -s -w -X github.com/ringproxy/ringproxy/internal/version.stamp=$(VERSION)
OUT ?= bin/ringproxy
# Not named default.pgo, which would slow every go run and go test too.
PROFILE := release.pgo
SYSTEMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64
FUZZTIME ?= 30s
SOAK ?= 10m
SEED ?= 1
SEEDS ?= 20000
# The commit that make test-upgrade upgrades from.
RELEASED ?= 0f5a9ab
# The conda-forge package that make test-newer runs on.
NEWER ?= redis-server=7.4
NEWER_DIR := $(CURDIR)/bin/$(subst =,-,$(NEWER))
LINTER_VERSION := 2.12.2
LINTER_DIR := bin/golangci-lint-$(LINTER_VERSION)
LINTER := $(LINTER_DIR)/bin/golangci-lint
export PATH := $(PATH):/usr/sbin
# Only the race detector needs cgo. Without it elsewhere, the other builds share the compiler's cache.
export CGO_ENABLED := 0
RACE := CGO_ENABLED=1 TEST_REQUIRE_SERVERS=1 go test -race

REDIS := redis-server:redis-server redis-cli:redis-tools
MEMCACHED := memcached:memcached
PYTHON := /usr/lib/python3/dist-packages
QUICK_CLIENTS := $(PYTHON)/redis:python3-redis $(PYTHON)/celery:python3-celery $(PYTHON)/rq:python3-rq \
	sidekiq:ruby-sidekiq php:php-cli /usr/share/doc/php-redis:php-redis npm:npm \
	$(PYTHON)/pymemcache:python3-pymemcache $(PYTHON)/pylibmc:python3-pylibmc \
	/usr/share/doc/ruby-dalli:ruby-dalli prometheus-redis-exporter:prometheus-redis-exporter \
	/usr/share/php/Predis:php-predis /usr/share/php/Symfony/Component/Cache:php-symfony-cache
CLIENTS := $(QUICK_CLIENTS) $(PYTHON)/django_redis:python3-django-redis $(PYTHON)/channels_redis:python3-channels-redis \
	/usr/share/php/Illuminate/Cache:php-illuminate-cache /usr/share/php/Illuminate/Queue:php-illuminate-queue \
	/usr/share/php/Illuminate/Redis:php-illuminate-redis

.PHONY: build dist test test-servers test-epoll test-portable test-tls test-shared test-arithmetic test-restless test-newer newer-server test-dist \
	test-released renew-released test-upgrade simulate soak compat compat-clients compat-quick compat-quick-clients \
	lint cross bench pgo fuzz

# A static binary, tuned by the profile. The tag drops gRPC's debug pages, whose templates keep the linker
# from pruning unused methods.
build:
	go build -pgo $(PROFILE) -tags grpcnotrace -trimpath -ldflags '$(LDFLAGS)' -o $(OUT) .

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

# Every test.
test: test-servers
	$(RACE) -parallel 6 -timeout 15m $$(go list ./... | grep -v bench/spread)
	$(MAKE) -j 2 test-tls test-shared test-epoll test-portable test-arithmetic test-restless RUN='^TestChaos|ChangesWorker'

test-servers:
	@scripts/install-servers $(REDIS) gcc:gcc $(MEMCACHED) memccapable:libmemcached-tools \
		nutcracker:nutcracker prometheus:prometheus promtool:prometheus etcd:etcd-server \
		chromium:chromium chromedriver:chromium-driver

test-epoll test-portable:
	RINGPROXY_DRIVER=$(@:test-%=%) $(RACE) -parallel 4 -short -run '$(SOCKET_TESTS)' -skip 'Resharding|Migration|AFull' ./e2e

# Clients use TLS and keep changing worker. TLS is also used to the shards of the chaos and differential tests.
test-tls:
	TEST_TLS=1 TEST_RESTLESS=1 $(RACE) -overlay e2e/testdata/restless.json -parallel 4 -short -run '^TestChaos|RandomCommands|OddInput|Shutdown|Vanish|ChangesWorker|LargeValues' ./e2e

# The tests of subscribers, with subscriptions: shared.
test-shared:
	TEST_SHARED=1 $(RACE) -parallel 4 -short -run 'Subscri|Message|Channel|KeyspaceEvents|ChangesInFlight' -skip 'Shared' ./e2e

# These go without the race detector, which only slows them.
test-arithmetic:
	go test ./bench/spread
	go test ./internal/simulation -run 'NoWriteIsLost|Replays' -seeds 300

# The end-to-end tests, or those that RUN names, with clients changing worker all the time.
test-restless:
	TEST_RESTLESS=1 $(RACE) -overlay e2e/testdata/restless.json -run '$(RUN)' ./e2e

# The tests whose outcome depends on the server's version.
test-newer: newer-server
	PATH='$(NEWER_DIR)/bin':"$$PATH" TEST_REQUIRE_SERVERS=1 go test -count 1 -parallel 4 \
		-run 'Wait|Newer|OwnCommands|NeedsOnly|BehindAnAddress|Interrupts|FullShard|LooksLikeOneRedis|ASlotThat|BecomesARing' ./e2e
ifeq ($(NEWER),redis-server=7.4)
	TEST_REDIS_7_4='$(NEWER_DIR)/bin/redis-server' go test -count 1 -run 'UnlikeVersions|FieldsKeep' ./e2e
endif

newer-server:
	@[ -x '$(NEWER_DIR)/bin/redis-server' ] || micromamba create -y -q -p '$(NEWER_DIR)' -c conda-forge '$(NEWER)' >/dev/null

# Nothing that released/testdata lists may go or change.
test-released: bin/apidiff
	TEST_APIDIFF='$(CURDIR)/$<' go test -count 1 ./released

# At a release: lists what this tree offers, if that is all that the last one did.
renew-released: test-released
	TEST_APIDIFF='$(CURDIR)/bin/apidiff' go test -count 1 ./released -renew

bin/apidiff: tools/go.mod
	go build -C tools -o ../$@ golang.org/x/exp/cmd/apidiff

# Migrations that the released binary and this one share. It needs git's history.
test-upgrade: bin/ringproxy-$(RELEASED)
	@scripts/install-servers $(REDIS) $(MEMCACHED) etcd:etcd-server
	TEST_REQUIRE_SERVERS=1 TEST_OLD_BINARY='$(CURDIR)/$<' go test -count 1 -run '^TestUpgrade' ./e2e

bin/ringproxy-$(RELEASED):
	source=$$(mktemp -d) && trap 'rm -rf "$$source"' EXIT && \
		git archive -o "$$source/tree.tar" '$(RELEASED)' && tar -C "$$source" -xf "$$source/tree.tar" && \
		go build -C "$$source" -pgo off -buildvcs=false \
			-ldflags '-X github.com/ringproxy/ringproxy/internal/version.stamp=$(RELEASED)' -o '$(CURDIR)/$@' .

# The simulation of resharding for SEEDS seeds, and then without each of its rules.
simulate:
	go test -count 1 -timeout 0 -v ./internal/simulation -run 'NoWriteIsLost|FailsWithout' -seed $(SEED) -seeds $(SEEDS) -without-rules 20000

# The chaos tests, of resharding and then of serving, each for SOAK.
soak:
	@scripts/install-servers $(REDIS) $(MEMCACHED) gcc:gcc etcd:etcd-server
	for test in TestReshardingChaos TestChaos; do \
		$(RACE) -overlay e2e/testdata/restless.json -count 1 -timeout 0 -v -run $$test ./e2e \
			-chaos $(SOAK) -chaos-seed $(SEED) || exit; \
	done

# Real clients and frameworks through the proxy. compat-quick leaves out the slowest to install or to run.
compat compat-quick: %: %-clients
	cd compat/node && npm ci --ignore-scripts --omit=optional --no-audit --no-fund
	TEST_REQUIRE_SERVERS=1 go test -tags compat -count 1 -v $(if $(findstring quick,$@),-short) ./compat

compat-clients:
	@scripts/install-servers $(REDIS) $(MEMCACHED) $(CLIENTS)

compat-quick-clients:
	@scripts/install-servers $(REDIS) $(MEMCACHED) $(QUICK_CLIENTS)

lint: $(LINTER)
	go vet -tags compat ./...
	$(LINTER) run

# Compiling it takes minutes, so conda-forge's build comes first.
$(LINTER):
	micromamba create -y -q -p '$(CURDIR)/$(LINTER_DIR)' -c conda-forge golangci-lint=$(LINTER_VERSION) >/dev/null || \
		GOBIN='$(CURDIR)/$(@D)' go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v$(LINTER_VERSION)

# Compiles for the other supported systems.
cross:
	for system in linux/arm64 darwin/arm64 darwin/amd64 windows/amd64; do \
		GOOS=$${system%/*} GOARCH=$${system#*/} go build -o /dev/null . || exit; \
	done

# Options go in BENCH; see go run ./bench -h.
bench: build
	@scripts/install-servers $(REDIS) $(MEMCACHED) nutcracker:nutcracker
	go run ./bench $(BENCH)

# Renews the profile that the compiler optimises by. Do it after changing the hot path.
pgo: build
	@scripts/install-servers $(REDIS) $(MEMCACHED) nutcracker:nutcracker
	mkdir -p bin/profiles
	go run ./bench -profiles bin/profiles -duration 8s -also cluster,tls -run 'get-depth|set|mget|memcached-get|connect'
	go tool pprof -proto bin/ringproxy bin/profiles/*.prof >bin/$(PROFILE)
	mv bin/$(PROFILE) $(PROFILE)

# Runs each fuzz target for FUZZTIME.
fuzz:
	@grep -r --include='*_test.go' -o '^func Fuzz[A-Za-z]*' . | while IFS=: read -r file func; do \
		go test -run '^$$' -fuzz "^$${func#func }$$" -fuzztime $(FUZZTIME) "$$(dirname "$$file")" || exit; \
	done
