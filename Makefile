# Each target installs what it needs (see scripts/setup.sh).
SHELL := bash
.SHELLFLAGS := -euo pipefail -c
.NOTPARALLEL:

TARGET_DIR := $(or $(CARGO_TARGET_DIR),target)
DUNLIN := $(TARGET_DIR)/debug/dunlin
# Runs a command with Helm, kubectl, etcd and the Python tools on its PATH.
WITH_TOOLS := scripts/with-tools.sh

.PHONY: dev demo test lint test-local test-kubernetes sim soak bench bench-operator release generate build

dev: build
	@exec $(DUNLIN) dev --cell example $(ARGS)

demo: build
	@e2e/cluster/run.sh e2e/demo.sh

test: lint test-local test-kubernetes

lint:
	@scripts/setup.sh build test
	cargo fmt --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
	cargo clippy --locked --workspace --test kubernetes -- -D warnings
	shellcheck -x .ci/run scripts/*.sh e2e/*.sh e2e/cluster/*.sh
	$(WITH_TOOLS) ruff check e2e
	$(WITH_TOOLS) ruff format --check e2e
	$(WITH_TOOLS) helm lint --strict charts/dunlin
	$(WITH_TOOLS) helm lint --strict charts/dunlin --values charts/dunlin/values-production.yaml \
	  --set monitoring.podMonitor=true,monitoring.prometheusRule=true,monitoring.dashboard=true,monitoring.labels.team=data
	$(WITH_TOOLS) scripts/plain-manifests.sh | diff deploy/dunlin.yaml -
	$(WITH_TOOLS) promtool test rules e2e/fixtures/alerts-test.yaml
	$(WITH_TOOLS) biome ci --error-on-warnings e2e/clients crates/admin/src/ui
	$(WITH_TOOLS) tsc --noEmit --strict --allowJs --checkJs --target es2022 crates/admin/src/ui/page.js
	test -z "$$(gofmt -l e2e)"
	go -C e2e/clients/pgx vet

# Everything but Kubernetes: unit tests, and the built binary with real etcd, S3 and drivers.
test-local:
	@scripts/setup.sh build test bench browser
	$(WITH_TOOLS) cargo test --locked --workspace $(ARGS)

test-kubernetes:
	@scripts/setup.sh build test
	cargo build --locked --workspace --all-targets
	e2e/cluster/run.sh bash -ec 'e2e/demo.sh && cargo test --locked --workspace --test kubernetes -- --test-threads=1 $(ARGS)'

# A first seed and a count, or one seed to replay.
sim:
	@scripts/setup.sh build
	cargo build --locked --release -p dunlin-sim
	$(TARGET_DIR)/release/dunlin-sim $(or $(ARGS),0 5000)

# The fault suite, on S3 and on a directory at once.
MINUTES := 30
soak:
	@scripts/setup.sh build test
	cargo build --locked --workspace --all-targets
	DUNLIN_SOAK_MINUTES=$(MINUTES) $(WITH_TOOLS) cargo test --locked --workspace --test local -- --nocapture faults::storm

# One of throughput, run, move, failover, fork, elastic, density and neighbours.
WHAT := throughput
bench: release
	$(WITH_TOOLS) $(TARGET_DIR)/release/dunlin bench $(WHAT) $(if $(filter move elastic,$(WHAT)),--svg docs/$(WHAT).svg) $(ARGS)

# Numbers of TenantCells, rising.
bench-operator: release
	DUNLIN_BIN=$(abspath $(TARGET_DIR))/release/dunlin e2e/cluster/run.sh e2e/many-cells.sh $(ARGS)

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
