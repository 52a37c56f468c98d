# Targets that use the local cluster (demo, deploy, test, test-long, lint, down) need Linux and root.

KUBE := e2e/kube/kube
STEP := e2e/bin/step
VERSION := $(shell sed -n 's/^appVersion: //p' charts/redoubt-operator/Chart.yaml)
IMAGE ?= localhost/redoubt:$(VERSION)
DOCKER ?= docker
THREADS ?= 12
# Many of the quick tests wait for timers, so two run on each core.
QUICK_THREADS ?= $(shell expr 2 \* $$(nproc))
TARGET ?= $(shell uname -m)-unknown-linux-gnu
TARGET_DIR := $(or $(CARGO_TARGET_DIR),target)
RELEASE := $(TARGET_DIR)/$(TARGET)/release
PEERS ?= $(addprefix $(shell e2e/bin/install-peers)/,redis72-server redis8-server valkey-server valkey9-server)

# With an explicit --target the flag does not reach build scripts and procedural macros, which cannot be static.
BUILD_STATIC := RUSTFLAGS="$(RUSTFLAGS) -C target-feature=+crt-static" cargo build --locked --target $(TARGET)
# The cluster tests are left out of a plain `cargo test`. --workspace reuses the dependencies that one has built.
CLUSTER_TESTS := cargo test --locked --workspace --test on_cluster
RUN_CLUSTER_TESTS := $(KUBE) run $(CLUSTER_TESTS) --offline -- --test-threads $(THREADS)
WITH_PEERS := peers=$$(e2e/bin/install-peers) && PEERS_BIN=$$peers
SERVER_TESTS := cargo test --locked --workspace --test server
TEST_IMAGE := $(TARGET_DIR)/test-image
LAST_RELEASE_COMMIT := a6beb05
LAST_RELEASE := $(abspath $(TARGET_DIR))/release-$(LAST_RELEASE_COMMIT)

.PHONY: help demo deploy down dist image test test-build test-quick test-features test-long test-seeds test-cluster
.PHONY: test-upgrade gaps footprint soak lint generate bench simulate fuzz
.NOTPARALLEL:
MAKEFLAGS += --no-print-directory

help: ## List the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1|/p' Makefile | awk -F '|' '{ printf "make %-13s %s\n", $$1, $$2 }'

demo: deploy ## Deploy, create an instance, talk to it with redis-cli, and scale a Cluster out
	@e2e/bin/install-packages redis-tools
	@$(KUBE) run e2e/bin/demo

deploy: dist ## Start the local cluster, load the image and install the chart
	@e2e/bin/deploy .

down: ## Stop the local cluster and delete its state
	$(KUBE) down

dist: ## Build the two static programs into dist/
	@command -v cc >/dev/null || e2e/bin/install-packages build-essential
	@$(STEP) "build the server for release" env $(BUILD_STATIC) --release -p redoubt-server
	@$(STEP) "build the operator for release" env $(BUILD_STATIC) --profile compact -p redoubt-operator
	mkdir -p dist
	install -m 755 $(RELEASE)/redoubt-server $(TARGET_DIR)/$(TARGET)/compact/redoubt-operator dist
	ln -sf redoubt-server dist/redis-cli

image: dist ## Build the image with Docker, as IMAGE
	$(DOCKER) build --tag $(IMAGE) .

test: ## Run test-quick and test-features
	@$(STEP) test $(MAKE) test-quick test-features

test-build: ## Build the tests, and the programs that they run
	@$(STEP) "build the tests" cargo test --locked --workspace --no-run

test-quick: test-build ## Run the tests that need no cluster
	@e2e/bin/install-packages iproute2 openssl
	@$(WITH_PEERS) $(STEP) "run the quick tests" cargo test --locked --workspace -- --test-threads $(QUICK_THREADS)

test-features: test-build ## Run a cluster test for each feature, on the test build; ONLY=word picks others by name
	@$(STEP) "build the cluster tests" $(CLUSTER_TESTS) --no-run
	@e2e/bin/stage-test-image $(TARGET_DIR)/debug $(TEST_IMAGE)
	@e2e/bin/deploy $(TEST_IMAGE)
	@names=$$(e2e/bin/feature-tests $(CLUSTER_TESTS) --quiet -- --list) && $(WITH_PEERS) \
	  $(STEP) "run the feature tests" $(RUN_CLUSTER_TESTS) $(or $(ONLY),--exact $$names)

test-long: ## Run test-seeds, test-cluster and test-upgrade
	@$(STEP) test-long $(MAKE) test-seeds test-cluster test-upgrade

test-seeds: test-build ## Run the seeded tests with seeds that test-quick leaves out
	@$(WITH_PEERS) SEEDS=120..1120 FOLLOWER_SEEDS=12..60 \
	  $(STEP) "compare histories with Redis" $(SERVER_TESTS) differential
	@$(WITH_PEERS) SEEDS=100..130 $(STEP) "run workloads under a memory limit" $(SERVER_TESTS) memory::workloads
	@SEEDS=100..120 $(STEP) simulate $(MAKE) simulate

test-cluster: deploy ## Run every cluster test, and the client libraries, on the release build; ONLY=word picks some
	@$(STEP) "build the cluster tests" $(CLUSTER_TESTS) --no-run
	@clients=$$(e2e/bin/install-clients) && $(WITH_PEERS) CLIENTS=$$clients \
	  $(STEP) "run the cluster tests" $(RUN_CLUSTER_TESTS) $(ONLY)

test-upgrade: $(LAST_RELEASE)/dist/redis-cli ## Build the last release, run instances on it, and upgrade to this code
	@LAST_RELEASE=$(LAST_RELEASE) $(MAKE) test-cluster ONLY="--nocapture --ignored last_release"

# It has a target folder of its own, since Cargo would take one version of a crate for the other.
$(LAST_RELEASE)/dist/redis-cli:
	mkdir -p $(LAST_RELEASE)
	git archive $(LAST_RELEASE_COMMIT) | tar -x -C $(LAST_RELEASE)
	@CARGO_TARGET_DIR=$(LAST_RELEASE)/target $(STEP) "build the last release" $(MAKE) -C $(LAST_RELEASE) dist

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

fuzz: ## Fuzz the parsers and Lua, with a nightly compiler; ONLY="rdb aof" picks some
	@fuzz/run $(ONLY)

lint: ## Check the sources of every language, and the chart
	@$(STEP) lint e2e/bin/lint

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
