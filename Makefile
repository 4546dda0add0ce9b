# Each target first installs the system packages that it needs and this machine lacks.

# rustup puts cargo here, and only a new login shell would find it.
export PATH := $(PATH):$(HOME)/.cargo/bin

.PHONY: build demo test bench-demo

build:
	@scripts/install-packages build
	cargo build --release --locked -p ballast

demo: build
	cargo run --quiet --release --locked -p ballast -- demo $(ARGS)

test:
	@scripts/install-packages build test
	@scripts/run-tests

bench-demo: build
	@scripts/install-packages bench
	@scripts/bench-demo $(RUNS)
