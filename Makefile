# Each target first installs the system packages that it needs and this machine lacks.

# rustup puts cargo here, and only a new login shell would find it.
export PATH := $(PATH):$(HOME)/.cargo/bin

.PHONY: build demo test bench-demo bench-prediction bench-sim

build:
	@scripts/install-packages build
	cargo build --release --locked -p ballast

demo: build
	cargo run --quiet --release --locked -p ballast -- demo $(ARGS)

test:
	@scripts/install-packages build test
	@scripts/run-tests $(ARGS)

# With `-p ballast`, a benchmark shares the dependencies that `build` compiled.
.PHONY: bench
bench: build
	@scripts/install-packages bench replicas
	cargo bench --locked -p ballast -p ballast-integration --bench data_path -- $(ARGS)

bench-demo: build
	@scripts/install-packages bench
	@scripts/bench-demo $(RUNS)

# The fault simulation and the faults of real processes, at length.
SEEDS ?= 0..100000
ROUNDS ?= 90
.PHONY: test-seeds test-chaos

test-seeds:
	@scripts/install-packages build
	BALLAST_SEEDS=$(SEEDS) cargo test --release --locked -p ballast-agent --lib -- --nocapture no_seed

test-chaos:
	@scripts/install-packages build test
	cargo test --workspace --locked --no-run
	BALLAST_CHAOS_ROUNDS=$(ROUNDS) PATH=$$PATH:/usr/sbin:/sbin \
		cargo test --workspace --locked --test cluster -- --ignored --nocapture whatever_fails

bench-prediction: build
	cargo bench --locked -p ballast -p ballast-integration --bench prediction -- $(ARGS)

bench-sim:
	@scripts/install-packages build
	cargo bench --locked -p ballast-sim --bench simulator -- $(ARGS)

.PHONY: bench-live-tiering
bench-live-tiering: build
	@scripts/install-packages test
	cargo bench --locked -p ballast -p ballast-integration --bench tiering -- $(ARGS)

# It needs root.
.PHONY: bench-postgres
bench-postgres: build
	@scripts/install-packages postgres
	PATH=$$PATH:/usr/sbin:/sbin \
		cargo bench --locked -p ballast -p ballast-integration --bench postgres -- $(ARGS)

.PHONY: bench-scale
bench-scale: build
	@scripts/install-packages test
	cargo bench --locked -p ballast -p ballast-integration --bench scale -- $(ARGS)

.PHONY: bench-restart
bench-restart: build
	cargo bench --locked -p ballast -p ballast-integration --bench restart -- $(ARGS)

.PHONY: bench-cache
bench-cache: build
	cargo bench --locked -p ballast -p ballast-integration --bench cache

# The tests whose tools take long to build or to start. They need root.
.PHONY: test-full
test-full:
	@scripts/install-packages build test image full
	cargo test --workspace --locked --no-run
	PATH=$$PATH:/usr/sbin:/sbin \
		cargo test --workspace --locked --test cluster -- --ignored full_suite $(ARGS)

IMAGE ?= ballast:0.1.0
.PHONY: image
image: build
	@scripts/install-packages image
	scripts/build-image $(or $(CARGO_TARGET_DIR),target)/release/ballast $(IMAGE) $(if $(BASE),--build-arg BASE=$(BASE))

DIST ?= $(or $(CARGO_TARGET_DIR),target)/dist
.PHONY: dist test-dist
dist: build
	@scripts/install-packages dist
	scripts/build-dist $(or $(CARGO_TARGET_DIR),target)/release/ballast $(DIST)

# It needs root, and installs nothing of Ballast's on this machine.
test-dist: dist
	@scripts/install-packages test-dist
	scripts/test-dist $(DIST) $(ARGS)
