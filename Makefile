# Static, and sharing compiled packages with the pinned tools. The race detector needs cgo.
export CGO_ENABLED := 0

SEED ?= 1

# These use the Go that builds releases.
bench install soak: export GOTOOLCHAIN := go$(file <.go-version)

scripts := .ci/run $(shell find hack -maxdepth 1 -type f) \
	$(wildcard hack/local/*.sh) hack/local/node/init hack/local/node/bin/losetup

# Runs a command on a new cluster, and removes the cluster however that ends.
on_new_cluster = trap 'hack/cluster down' EXIT; trap 'exit 130' INT TERM; $(MAKE) --no-print-directory cluster-up &&
# Runs suites one after another, each to its end, and fails if any has.
suites = go test -tags cluster -count 1 -p 1 -parallel 8 -timeout 1h $(addprefix ./test/,$(1))
# These only run in the soak, as each spends its time waiting for a node, a copy or quiet, or repeats another.
long = HealedNode|StaysAway|IdleVolumes|OutlivesANode|AHotVolume|PostgresUnderLoad
# These mostly wait. Four of their suites have the rest of their tests in the soak.
waiting = ReadBackFromS3|CrossesTheLinkOnce|DrainForAReboot|CSISanity|PostgresLoses|UpgradeUnderLoad
# Runs the cluster suites, with a command beside those that mostly wait. Any other would starve it.
everyday = $(on_new_cluster) { $(1) & failed=0; \
	$(call suites,costs workflows drain e2e faults upgrade) -run '$(waiting)' || failed=1; \
	$(call suites,moves readers caches) -skip '$(long)' || failed=1; \
	wait $$! && [ $$failed = 0 ]; } && \
	$(call suites,e2e snapshots floors faults) -skip '$(long)|$(waiting)' && $(call suites,teardown)
# A recipe that names $(MAKE) itself would run even under "make -n".
unit = $(MAKE) --no-print-directory test-unit

.NOTPARALLEL:
.PHONY: help build install dist generate lint test test-unit test-cluster papers bench soak demo demo-postgres cluster-up cluster-deploy cluster-down

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "%-16s %s\n", $$1, $$2 }' Makefile

build: ## Build bin/sluice
	go build -ldflags '-s -w' -o bin/sluice ./cmd/sluice

install: ## Build the image, push it to IMAGE=REGISTRY/sluice, and install or upgrade the chart (as root); HELM=flags varies it
	hack/install '$(IMAGE)' $(HELM)

dist: ## Write the binaries, the image, the chart and install.yaml to dist/ (as root)
	hack/dist

generate: ## Write the deep copies, CRDs, RBAC and API reference from the Go source
	hack/generate

lint: ## Run the linters, and check that generated files are current
	@hack/packages
	hack/generate --check
	"$$(hack/tool golangci-lint)" run --allow-serial-runners
	shellcheck --external-sources --source-path hack $(scripts)
	"$$(hack/tool helm)" lint --quiet --strict charts/sluice --values hack/local/values.yaml

test: papers ## Run all tests (as root)
	$(call everyday,$(unit))

test-unit: ## Run the tests that need no cluster, with the race detector
	hack/unit

test-cluster: ## Run the end-to-end and fault tests on a new local cluster
	$(call everyday,true)

papers: ## Repeat the papers' experiments on the code that ships; SEED=n varies them
	go run ./hack/papers -seed $(SEED)

bench: ## Measure the data path beside a peer, and draw the README's chart (as root); BENCH=flags varies it
	@hack/packages postgresql
	go run ./hack/bench $(BENCH)
	$(if $(BENCH),,cp .bench/chart.svg docs/reference/performance.svg)

soak: ## Run the long simulation, the fuzzers, the scale runs, Linux 6.1, and the cluster tests at full size
	@hack/packages
	SLUICE_SIM_SEEDS=10000 go test -count 1 -timeout 2h -run 'Schedules|AnyCrash' ./dataplane/sim/
	go test -count 1 -timeout 1h -run KillsUnder ./dataplane/frontend -args -kills=500
	go test -count 1 -v -run '^TestSoak' ./dataplane -args -soak
	CGO_ENABLED=1 go test -race -count 1 -timeout 1h ./controllers ./batch/workflow
	hack/fuzz 20s
	go test -run '^$$' -bench IdleVolumes -benchtime 1x -timeout 1h -v ./dataplane
	go test -run '^$$' -bench . -benchtime 1x -timeout 1h -v ./test/scale/simulated
	go test -run '^$$' -bench . ./internal/policy/pipeline
	hack/kernel
	hack/s3servers
	$(on_new_cluster) $(call suites,e2e caches drain monitoring scale status) -v && $(call suites,floors costs moves readers faults snapshots workflows upgrade) -v -soak
	$(on_new_cluster) $(call suites,restore backends keep recover) -v
	$(on_new_cluster) $(call suites,contracts ratings) -v
	$(on_new_cluster) $(call suites,memory) -v
	hack/kernel cluster

demo: ## Start the local cluster and show a throttled, replicated volume
	@$(MAKE) --no-print-directory cluster-up
	@hack/demo

demo-postgres: ## Show PostgreSQL under a contract beside greedy neighbours, on a new local cluster
	$(on_new_cluster) $(call suites,contracts) -v -run PostgreSQL

cluster-up: ## Start a three-node cluster with Sluice installed, in place of any other
	@hack/cluster up
	@$(MAKE) --no-print-directory cluster-deploy
	@echo "The cluster is up. For kubectl and helm, run: . .cluster/env"

cluster-deploy: ## Rebuild Sluice and restart its controller and agents on the running cluster
	@echo "building Sluice"
	@$(MAKE) --no-print-directory --silent build
	@hack/cluster deploy

cluster-down: ## Remove the local cluster
	@hack/cluster down
