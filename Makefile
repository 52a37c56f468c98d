# Targets that use the local cluster (demo, deploy, test, lint, down) need Linux and root.

KUBE := e2e/kube/kube
VERSION := $(shell sed -n 's/^appVersion: //p' charts/redoubt-operator/Chart.yaml)
IMAGE ?= localhost/redoubt:$(VERSION)
DOCKER ?= docker
THREADS ?= 12
TARGET ?= $(shell uname -m)-unknown-linux-gnu
TARGET_DIR := $(or $(CARGO_TARGET_DIR),target)
RELEASE := $(TARGET_DIR)/$(TARGET)/release
PEERS ?= $(addprefix $(shell e2e/bin/install-peers)/,redis72-server redis8-server valkey-server valkey9-server)

# With an explicit --target the flag does not reach build scripts and procedural macros, which cannot be static.
BUILD_STATIC := RUSTFLAGS="$(RUSTFLAGS) -C target-feature=+crt-static" cargo build --locked --target $(TARGET)
# The cluster tests are left out of a plain `cargo test`. --workspace reuses the dependencies that one has built.
CLUSTER_TESTS := cargo test --locked --workspace --test on_cluster

.PHONY: help demo deploy down dist image test test-quick test-cluster gaps footprint soak lint generate bench simulate fuzz
.NOTPARALLEL:

help: ## List the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1|/p' Makefile | awk -F '|' '{ printf "make %-13s %s\n", $$1, $$2 }'

demo: deploy ## Deploy, create an instance, talk to it with redis-cli, and scale a Cluster out
	@e2e/bin/install-packages redis-tools
	@$(KUBE) run e2e/bin/demo

deploy: dist ## Start the local cluster, load the image and install the chart
	@e2e/bin/deploy

down: ## Stop the local cluster and delete its state
	$(KUBE) down

dist: ## Build the two static programs into dist/
	@command -v cc >/dev/null || e2e/bin/install-packages build-essential
	$(BUILD_STATIC) --release -p redoubt-server
	$(BUILD_STATIC) --profile compact -p redoubt-operator
	mkdir -p dist
	install -m 755 $(RELEASE)/redoubt-server $(TARGET_DIR)/$(TARGET)/compact/redoubt-operator dist
	ln -sf redoubt-server dist/redis-cli

image: dist ## Build the image with Docker, as IMAGE
	$(DOCKER) build --tag $(IMAGE) .

test: test-quick test-cluster ## Run the tests, with those on the local cluster

test-quick: ## Run the tests that need no cluster
	peers=$$(e2e/bin/install-peers) && PEERS_BIN=$$peers cargo test --locked --workspace

test-cluster: deploy ## Run the cluster tests; ONLY=word picks some by name
	$(CLUSTER_TESTS) --no-run
	peers=$$(e2e/bin/install-peers) && clients=$$(e2e/bin/install-clients) && PEERS_BIN=$$peers CLIENTS=$$clients \
	  $(KUBE) run $(CLUSTER_TESTS) --offline -- --test-threads $(THREADS) $(ONLY)

gaps: ## Measure what clients see of failovers and scaling, one scenario at a time
	$(MAKE) test-cluster THREADS=1 ONLY="--nocapture planned_changes a_replica_takes_over the_masters_node \
	  shards_come_and_go one_master_dies a_move_survives an_update_takes a_standby_finishes \
	  a_client_with_no_route one_connection_lasts six_libraries"

footprint: ## Measure the operator with a hundred instances, and the time from apply to Ready
	$(MAKE) test-cluster THREADS=1 ONLY="--nocapture --ignored footprint"

soak: ## Run the replicated modes under faults for MINUTES=20, drawn from SEED=1
	$(MAKE) test-cluster THREADS=1 ONLY="--nocapture --ignored soak"

simulate: ## Play the simulator's scenarios with other seeds, such as SEEDS=1000..2000; ONLY=word picks some
	cargo test --locked --profile simulate -p redoubt-sim -- --nocapture $(ONLY)

fuzz: ## Fuzz the parsers, with a nightly compiler; ONLY="rdb aof" picks some
	@fuzz/run $(ONLY)

lint: ## Check the sources of every language, and the chart
	@e2e/bin/lint

generate: ## Rewrite the CRDs, the plain manifest, the reference pages and the chart of speeds
	REGENERATE=1 cargo test -p redoubt-operator --test generated
	REGENERATE=1 cargo test -p redoubt-server --test server manual
	REGENERATE=1 cargo test -p redoubt-bench --test chart
	e2e/bin/manifest >manifests/redoubt-operator.yaml

bench: ## Compare the server with PEERS; BENCH_ARGS go to redoubt-bench
	@e2e/bin/install-packages nutcracker
	$(BUILD_STATIC) --release -p redoubt-server
	$(BUILD_STATIC) --release -p redoubt-bench
	$(RELEASE)/redoubt-bench --server $(RELEASE)/redoubt-server $(BENCH_ARGS) $(PEERS)
