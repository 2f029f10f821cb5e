# Each target installs what it needs (see scripts/setup.sh).
SHELL := bash
.SHELLFLAGS := -euo pipefail -c
.NOTPARALLEL:

TARGET_DIR := $(or $(CARGO_TARGET_DIR),target)
DUNLIN := $(TARGET_DIR)/debug/dunlin
# Runs a command with Helm, kubectl, etcd and the Python tools on its PATH.
WITH_TOOLS := scripts/with-tools.sh
ON_CLUSTER := e2e/cluster/run.sh
# Every target that runs tests builds the same set, so that Cargo picks the same features and compiles once.
TEST_TARGETS := --locked --workspace --lib --bins --test '*'
TEST_BINARIES := $(TARGET_DIR)/test-binaries.json
NEXTEST := cargo nextest run --binaries-metadata $(TEST_BINARIES)
SHARED_TESTS := $(NEXTEST) --profile kubernetes --filterset 'not test(/^exclusive::/)' --test-threads 3
EXCLUSIVE_TESTS := $(NEXTEST) --profile kubernetes --filterset 'test(/^exclusive::/)'

.PHONY: dev demo test check lint test-local test-quick test-simulation test-kubernetes first-cluster second-cluster \
  test-platforms test-upgrade test-suites test-sqlalchemy test-wagtail test-gitea \
  tools compile build-packages test-binaries sim models soak bench bench-operator release generate build

dev: build
	@exec $(DUNLIN) dev --cell example $(if $(findstring --dialect,$(ARGS)),,--dialect postgres) $(ARGS)

demo: build
	@$(ON_CLUSTER) e2e/demo.sh

# Clippy and the simulation only compute. They run at a low priority, in the time that other tests spend waiting.
test:
	@scripts/stages.sh build-packages tools,compile test-binaries lint,test-local test-simulation,test-kubernetes

check:
	@scripts/stages.sh test-binaries lint,test-quick

lint:
	@scripts/setup.sh build test
	cargo fmt --check
	nice -n 19 cargo clippy --locked --workspace --all-targets -- -D warnings
	nice -n 19 cargo clippy --locked --workspace --test kubernetes -- -D warnings
	shellcheck -x .ci/run scripts/*.sh e2e/*.sh e2e/cluster/*.sh
	$(WITH_TOOLS) ruff check e2e crates/bench
	$(WITH_TOOLS) ruff format --check e2e crates/bench
	$(WITH_TOOLS) helm lint --strict charts/dunlin
	$(WITH_TOOLS) helm lint --strict charts/dunlin --values charts/dunlin/values-production.yaml \
	  --set monitoring.podMonitor=true,monitoring.prometheusRule=true,monitoring.dashboard=true,monitoring.labels.team=data
	$(WITH_TOOLS) scripts/plain-manifests.sh | diff deploy/dunlin.yaml -
	$(WITH_TOOLS) promtool test rules e2e/fixtures/alerts-test.yaml
	$(WITH_TOOLS) biome ci --error-on-warnings e2e/clients e2e/postgres crates/admin/src/ui
	$(WITH_TOOLS) tsc --noEmit --strict --allowJs --checkJs --target es2022 crates/admin/src/ui/page.js
	test -z "$$(gofmt -l e2e)"
	CGO_ENABLED=0 go -C e2e/clients/pgx vet -gcflags=all=-dwarf=false ./...
	ruby -wc e2e/postgres/activerecord_check.rb 2>&1 | diff - <(echo 'Syntax OK')

# Unit tests, and the built binary with real etcd, S3 and drivers.
test-local: test-binaries
	@scripts/setup.sh test bench browser
	$(WITH_TOOLS) $(NEXTEST) $(ARGS)

test-quick: test-binaries
	$(WITH_TOOLS) $(NEXTEST) --profile quick $(ARGS)

test-simulation: test-binaries
	$(WITH_TOOLS) nice -n 19 $(NEXTEST) --profile simulation $(ARGS)

# Two clusters run at once, one on IPv4 and one on IPv6. Tests that are picked by name run one at a time, on one cluster.
test-kubernetes: test-binaries
ifeq ($(ARGS),)
	@scripts/stages.sh first-cluster,second-cluster
else
	$(ON_CLUSTER) $(NEXTEST) --profile kubernetes $(ARGS)
endif

first-cluster: test-binaries
	$(ON_CLUSTER) bash -c "e2e/demo.sh && $(EXCLUSIVE_TESTS) --partition count:1/2"

second-cluster: test-binaries
	DUNLIN_CLUSTER_IP=ipv6 $(ON_CLUSTER) bash -c "$(SHARED_TESTS) && $(EXCLUSIVE_TESTS) --partition count:2/2"

# The bundled etcd with three members, and OpenShift's admission rules.
test-platforms: test-binaries
	$(ON_CLUSTER) $(NEXTEST) --profile platforms $(ARGS)

# From the released commit to the working tree and back, under load.
test-upgrade: test-binaries
	e2e/with-release.sh $(ON_CLUSTER) $(NEXTEST) --profile upgrade $(ARGS)

test-suites: test-sqlalchemy test-wagtail test-gitea

# SQLAlchemy's own tests of a dialect, on PostgreSQL 15 and on a Postgres cell. ARGS go to pytest.
test-sqlalchemy: build
	@scripts/setup.sh test bench
	$(WITH_TOOLS) python e2e/suites/sqlalchemy_suite.py $(DUNLIN) $(ARGS)

# A real application, on a Postgres cell that keeps moving.
test-wagtail test-gitea: test-%: build
	@scripts/setup.sh test
	scripts/with-application.sh $* python e2e/suites/$*_suite.py $(DUNLIN)

tools:
	@scripts/setup.sh test bench browser
	@$(WITH_TOOLS) true

compile: build-packages
	cargo test --no-run $(TEST_TARGETS)

build-packages:
	@scripts/setup.sh build

# With this list nextest has no need to call Cargo's build, so it does not wait while Clippy has the build folder.
test-binaries: compile
	@scripts/setup.sh test
	$(WITH_TOOLS) cargo nextest list $(TEST_TARGETS) --cargo-quiet --list-type binaries-only --message-format json >$(TEST_BINARIES)

# A first seed and a count, or one seed to replay.
sim:
	@scripts/setup.sh build
	cargo build --locked --release -p dunlin-sim
	$(TARGET_DIR)/release/dunlin-sim $(or $(ARGS),0 5000)

# Numbers of batches, markers and lost disks.
models:
	cargo run --locked -p dunlin-models -- $(or $(ARGS),2 2 1)

# The fault suite, on S3 and on a directory at once.
MINUTES := 30
soak: compile
	@scripts/setup.sh test
	DUNLIN_SOAK_MINUTES=$(MINUTES) $(WITH_TOOLS) cargo test --locked --workspace --test local -- --nocapture faults::storm

# One of throughput, run, move, failover, fork, elastic, density, neighbours, dialects and procedures.
WHAT := throughput
bench: release
	$(WITH_TOOLS) $(TARGET_DIR)/release/dunlin bench $(WHAT) $(if $(filter move elastic,$(WHAT)),--svg docs/$(WHAT).svg) $(ARGS)

# Numbers of TenantCells, rising.
bench-operator: release
	DUNLIN_BIN=$(abspath $(TARGET_DIR))/release/dunlin $(ON_CLUSTER) e2e/many-cells.sh $(ARGS)

release:
	@scripts/setup.sh build test bench
	cargo build --locked --release -p dunlin

# What is made from the custom resources' types, and from the chart.
generate: build
	$(DUNLIN) crds --dir crds
	$(DUNLIN) crds --dir charts/dunlin/definitions
	$(DUNLIN) crds --markdown >docs/reference.md
	$(WITH_TOOLS) scripts/plain-manifests.sh >deploy/dunlin.yaml

build:
	@scripts/setup.sh build
	cargo build --locked -p dunlin
