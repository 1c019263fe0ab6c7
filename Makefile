# Every path is relative, so that the clone may lie in a folder with spaces in its name.

PREFIX ?= /usr/local
PYTHON ?= python3
GO_TEST_FLAGS ?=
CARGO_TEST_FLAGS ?=
BENCH_FLAGS ?=
FUZZ_TIME ?= 3s
RDMA_ADDRESS ?=
RDMA_MEDIA ?=

SHELL := bash
.SHELLFLAGS := -euo pipefail -c
.DELETE_ON_ERROR:
.NOTPARALLEL:
# The tests start their own servers, for which these are not meant.
unexport MCAS_SERVER MCAS_TOKEN MCAS_TOKEN_FILE MCAS_TLS MCAS_TLS_CA MCAS_TLS_CERT MCAS_TLS_KEY MCAS_TLS_SERVER_NAME

VENV := build/venv
VENV_PYTHON := $(VENV)/bin/python
PIP := $(VENV_PYTHON) -m pip --disable-pip-version-check --quiet
PYTEST := $(VENV_PYTHON) -m pytest -p no:cacheprovider
ML_VENV := build/ml-venv
ML_PYTHON := $(ML_VENV)/bin/python
ML_INSTALL := $(ML_VENV)/bin/uv pip install --quiet --python $(ML_PYTHON)
ML_TESTS := sdk/python/tests_ml
ML_SOURCES := $(wildcard $(addprefix sdk/python/src/mcas/,fsspec* torch* lmcache*) examples/ml) internal/bench/checkpoint_client.py
LIBRARY := build/lib/libmcasclient.so.1
GOLANGCI_VERSION := v2.15.0
GOLANGCI := build/tools/$(GOLANGCI_VERSION)/golangci-lint
FIRST_RELEASE := b2c8cfe2c8c94bd60b684d0f31dd1f0d98af002d
SOURCE_FOLDERS := abi examples internal sdk server
STORAGE := ./server/pmem/... ./server/heap/... ./server/store/...
# Go's cache of results cannot see the server and the C programs that the tests build.
GO_TEST := go test -count=1 $(GO_TEST_FLAGS)

.PHONY: build install demo test test-slow test-guest test-hardware bench lint clean FORCE

build: build/bin/mcas $(LIBRARY) build/package/mcas.pc build/package/mcas-config-version.cmake

install: build
	install -D -m 755 build/bin/mcas "$(DESTDIR)$(PREFIX)/bin/mcas"
	install -D -m 755 $(LIBRARY) "$(DESTDIR)$(PREFIX)/lib/libmcasclient.so.1"
	ln -sf libmcasclient.so.1 "$(DESTDIR)$(PREFIX)/lib/libmcasclient.so"
	install -D -m 644 -t "$(DESTDIR)$(PREFIX)/include" abi/include/*.h abi/include/*.hpp sdk/c/include/*.hpp
	install -D -m 644 -t "$(DESTDIR)$(PREFIX)/include/mcas" sdk/c/include/mcas/*.hpp
	install -D -m 644 -t "$(DESTDIR)$(PREFIX)/lib/pkgconfig" build/package/mcas.pc
	install -D -m 644 -t "$(DESTDIR)$(PREFIX)/lib/cmake/mcas" sdk/c/package/*.cmake build/package/*.cmake

demo: $(VENV)/has-mcas $(VENV)/has-numpy
	$(VENV_PYTHON) examples/python/demo.py

test: $(VENV)/has-mcas $(VENV)/has-dev
	status=0; $(GO_TEST) ./... || status=$$?; $(PYTEST) sdk/python/tests; exit $$status

# What several suites share. Once it is there, they can be built side by side.
.PHONY: test-environment
test-environment: build $(addprefix $(VENV)/has-,mcas dev numpy bench lint deploy)

clean:
	rm -rf build

# Slower suites

SLOW := test-fuzz test-bench test-arm64 test-race test-long test-system test-cluster test-sdks test-rust test-python-install test-deploy
.PHONY: $(SLOW)
test-slow: $(SLOW)

# Builds the wheel and the sdist, and installs them and a git URL into new environments.
.PHONY: test-python-install
test-python-install: $(VENV)/has-mcas $(VENV)/has-dev
	$(PYTEST) sdk/python/tests/test_install.py

# No other target includes these, because PyTorch is a download of gigabytes.
.PHONY: test-ml ml-environment ml-pins
# Without bytecode, each process takes seconds to compile PyTorch's sources.
test-ml bench-ml: export PYTHONDONTWRITEBYTECODE :=
test-ml bench-ml: export PYTHONPYCACHEPREFIX := $(CURDIR)/build/pycache
test-ml: $(ML_VENV)/has-mcas
	MYPYPATH=sdk/python/src $(ML_PYTHON) -m mypy --config-file $(ML_TESTS)/mypy.ini --cache-dir build/mypy-ml $(ML_SOURCES)
	$(ML_PYTHON) -m pytest -p no:cacheprovider --disable-plugin-autoload $(ML_TESTS)

# Only the download. It shares no file with other targets, so it can run beside them.
ml-environment: $(ML_VENV)/has-requirements

# PyTorch does not import without its other CUDA libraries, but only a GPU needs these.
ml-pins: $(ML_VENV)/has-requirements
	$(ML_VENV)/bin/uv pip compile --quiet --python $(ML_PYTHON) --no-annotate --custom-compile-command 'make $@' \
		$(addprefix --no-emit-package ,triton cupy-cuda13x nvidia-cusolver) \
		$(ML_TESTS)/requirements.in --output-file $(ML_TESTS)/requirements.txt

# Cargo's target folder is build/rust. It embeds the library from here instead of building another.
CARGO_IN_SDK := export MCAS_LIBRARY="$$PWD/$(LIBRARY)" && cd sdk/rust && cargo
test-rust: build
	$(CARGO_IN_SDK) test --locked --no-fail-fast $(CARGO_TEST_FLAGS)

# No other target includes these: one needs root and downloads a Debian system, and the other boots a guest.
.PHONY: test-images test-unit
test-deploy: build/bin/mcas build/tools/promtool $(VENV)/has-dev $(VENV)/has-deploy
	$(PYTEST) server/deploy/tests

test-images:
	server/deploy/tests/images

test-unit: build/bin/mcas
	internal/guest/run server/deploy/tests/unit build

test-fuzz:
	.ci/fuzz $(FUZZ_TIME) $(SOURCE_FOLDERS)

test-bench: build $(addprefix $(VENV)/has-,mcas bench dev)
	rm -rf build/bench/quick
	$(VENV_PYTHON) internal/bench/run.py --build build --quick --results build/bench/quick
	cp docs/performance.md build/bench/quick
	$(VENV_PYTHON) internal/bench/publish.py build/bench/quick --page build/bench/quick/performance.md
	$(PYTEST) internal/bench

# The server stays native, so this also shows that the two architectures understand each other.
# Older releases of QEMU offer `dc cvap` by default but cannot run it, and give SIGBUS no address.
# QEMU also lacks the kernel's asynchronous I/O, and the log's fallback allocates.
ARM64_TEST := GOARCH=arm64 QEMU_CPU=cortex-a72 $(GO_TEST) -short -exec qemu-aarch64
test-arm64: build/bin/mcas
	@command -v qemu-aarch64 >/dev/null || { echo "qemu-aarch64 is missing; install qemu-user" >&2; exit 1; }
	$(ARM64_TEST) -skip 'CutShortWhileOpen|DoNotAllocate' ./server/pmem ./server/heap ./server/store/...
	MCAS_TEST_BINARY="$$PWD/build/bin/mcas" $(ARM64_TEST) ./sdk/go \
		-run 'TestKeysAreAnyBytes|TestShortBuffer|TestRanges|TestTensors|TestBatchOfEverySize|TestExpressions'

test-race:
	$(GO_TEST) -race -short ./sdk/go/... ./server/shard/...

test-long:
	MCAS_TEST_LONG=1 $(GO_TEST) -timeout 20m $(STORAGE)

test-system:
	$(GO_TEST) -timeout 20m -tags slow ./internal/systemtest/...

# The tests mostly wait for failovers, so more of them run at once than a small machine has cores.
test-cluster: build/bin/mcas build/released/mcas build/race/mcas
	MCAS_TEST_BINARY="$$PWD/$<" MCAS_TEST_RELEASED_BINARY="$$PWD/build/released/mcas" \
		$(GO_TEST) -timeout 20m -parallel 3 -tags cluster ./internal/clustertest
	MCAS_TEST_BINARY="$$PWD/build/race/mcas" MCAS_TEST_TIME_SCALE=2 $(GO_TEST) -parallel 2 -tags cluster ./internal/clustertest \
		-run '^Test(KilledPrimary|RollingRestart|RottenValuesAreServedFromAnotherCopy|TheManualOfBackupAndRecovery)$$'
	$(GO_TEST) -tags cluster -run '^TestTheSimulationNotices' ./server/cluster/replication
	MCAS_TEST_BINARY="$$PWD/$<" $(GO_TEST) -tags cluster -run '^TestEtcd' ./server/cmd/mcas

test-sdks: $(VENV)/has-mcas $(VENV)/has-numpy
	$(GO_TEST) -tags slow ./internal/conformance
	$(GO_TEST) -tags slow -run 'TestInstallation|TestAMillion' ./abi/tests

.PHONY: rdma-programs has-hardware
rdma-programs: build $(VENV)/has-mcas
	go test -c -o build/guest/client.test ./sdk/go
	go test -c -o build/guest/security.test ./internal/securitytest
	go test -c -o build/guest/gpu.test ./internal/gpu/gputest
	go test -c -o build/guest/rdma.test -tags guest ./internal/rdmatest
	$(CC) -Wall -Wextra -Werror -Iabi/include -o build/guest/rdma-client internal/rdmatest/testdata/client.c \
		-Lbuild/lib -lmcasclient -Wl,-rpath,'$$ORIGIN/../lib'

HARDWARE := MCAS_TEST_HOST="$(RDMA_ADDRESS)" MCAS_TEST_MEDIA="$(RDMA_MEDIA)" MCAS_GO_TEST_FLAGS="$(GO_TEST_FLAGS)" \
	internal/rdmatest/hardware
has-hardware:
	@$(HARDWARE) --check

test-hardware: has-hardware rdma-programs
	$(HARDWARE) build

test-guest: rdma-programs
	internal/gpu/standin/build.sh build/guest/standin
	go test -c -o build/guest/store.test ./server/store
	go test -c -o build/guest/ado.test ./server/ado
	go build -buildmode=c-shared -trimpath -o build/guest/probe.so ./server/ado/testdata/probe
	go test -c -o build/guest/guest.test -tags guest ./internal/guest
	go test -c -o build/guest/isolation.test ./server/ado/isolation_test
	$(CC) -O1 -shared -fPIC -pthread -Iabi/include -o build/guest/rogue.so server/ado/isolation_test/testdata/rogue.c
	internal/guest/suite build

# Each gets a folder of its own, because Valkey also installs a redis-server.
.PHONY: bench-peers
bench-peers:
	@command -v micromamba >/dev/null || exit 0; \
	for peer in redis-server valkey-server; do \
		[[ -x build/peers/$$peer/bin/$$peer ]] || \
			micromamba create --quiet --yes --prefix "$(CURDIR)/build/peers/$$peer" --channel conda-forge $$peer >&2 || \
			echo "$$peer could not be installed, so it is looked for on PATH" >&2; \
	done

bench: build bench-peers $(VENV)/has-mcas $(VENV)/has-bench
	@missing=; \
	for peer in redis-server valkey-server; do \
		[[ -x build/peers/$$peer/bin/$$peer ]] || command -v $$peer >/dev/null || missing+=" $$peer"; \
	done; \
	command -v memcached >/dev/null || missing+=" memcached"; \
	$(CC) -E -include hiredis/hiredis.h -x c /dev/null &>/dev/null || missing+=" libhiredis-dev"; \
	[[ -z $$missing ]] || echo "Some peers will be left out. To add them: apt-get install$$missing" >&2
	$(VENV_PYTHON) internal/bench/run.py --build build $(BENCH_FLAGS)

.PHONY: bench-ml
bench-ml: build bench-peers $(ML_VENV)/has-mcas $(ML_VENV)/has-bench
	$(ML_PYTHON) internal/bench/run.py --build build --rows kv,checkpoint $(BENCH_FLAGS)

# Rewrites the tables of docs/performance.md and docs/figures from the latest run of each row.
.PHONY: bench-publish
bench-publish: $(VENV)/has-bench
	$(VENV_PYTHON) internal/bench/publish.py build/bench/results

# Linters

LINTS := lint-go lint-python lint-c lint-shell lint-rust
.PHONY: $(LINTS)
lint: $(LINTS)

lint-go: $(GOLANGCI)
	$(GOLANGCI) run --build-tags cluster,guest,slow
	gofmt -l $(SOURCE_FOLDERS) | { ! grep .; }
	GOARCH=arm64 go vet -tags cluster,guest,slow ./...
	CGO_ENABLED=0 go build ./sdk/go/...
	go mod tidy -diff

MYPY := MYPYPATH=sdk/python/src $(VENV_PYTHON) -m mypy --strict --cache-dir build/mypy
lint-python: $(VENV)/has-dev $(VENV)/has-bench
	$(VENV)/bin/ruff check --no-cache $(SOURCE_FOLDERS)
	$(VENV)/bin/ruff format --no-cache --check $(SOURCE_FOLDERS)
	$(MYPY) --exclude 'src/mcas/(fsspec|torch|lmcache)' sdk/python/src sdk/python/*.py examples/python examples/ado/python server/ado/python
	$(MYPY) $(filter-out internal/bench/test_% $(ML_SOURCES),$(wildcard internal/bench/*.py))

lint-c: $(VENV)/has-dev
	find $(SOURCE_FOLDERS) \( -name '*.[ch]' -o -name '*.[ch]pp' \) -exec $(VENV)/bin/clang-format --dry-run --Werror {} +

lint-shell: $(VENV)/has-lint
	grep -rlIZE '^#!.*\b(ba)?sh$$' .ci $(SOURCE_FOLDERS) | xargs -0 $(VENV)/bin/shellcheck

lint-rust: $(LIBRARY)
	$(CARGO_IN_SDK) clippy --locked --all-targets -- -D warnings
	$(CARGO_IN_SDK) fmt --all --check

$(GOLANGCI):
	GOBIN="$$PWD/$(@D)" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_VERSION)

build/tools/promtool:
	server/deploy/tests/promtool $@

# What gets built
#
# A file in build/inputs describes what goes into something, and is rewritten only when that changes.
# Unlike times, this notices a deleted file and another compiler.

record = mkdir -p $(@D); now=$$($(1)) || exit; [[ -f $@ && $$now == "$$(<$@)" ]] || echo "$$now" >$@
OWN_FOLDER := {{if .Module}}{{if .Module.Main}}{{.Dir}}{{end}}{{end}}
sources_of = go version && $(CC) --version && cksum go.mod go.sum && \
	CGO_ENABLED=1 go list -deps -f '$(OWN_FOLDER)' $(1) | while read -r folder; do \
	find "$$folder" -maxdepth 1 -type f ! -name '*_test.go' -exec cksum {} +; done | sort

build/inputs/server: FORCE
	@$(call record,$(call sources_of,./server/cmd/mcas))

build/inputs/library: FORCE
	@$(call record,$(call sources_of,./abi) && cksum abi/include/*)

build/inputs/package: FORCE
	@$(call record,find $(addprefix sdk/python/,src native pyproject.toml hatch_build.py) \
		-type f ! -name '*.pyc' -exec cksum {} + | sort)

build/inputs/python build/inputs/ml-python: FORCE
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "Python 3.11 or later is needed; name it with PYTHON=" >&2; exit 1; }
	@$(call record,pwd && $(PYTHON) -VV)

build/bin/mcas: build/inputs/server
	CGO_ENABLED=1 go build -trimpath -o $@ ./server/cmd/mcas
	@touch $@

build/race/mcas: build/inputs/server
	CGO_ENABLED=1 go build -race -o $@ ./server/cmd/mcas
	@touch $@

# The first release, for the test of a rolling upgrade. It takes a clone with its history.
build/released/mcas:
	rm -rf $(@D) && mkdir -p $(@D)/source
	git archive $(FIRST_RELEASE) | tar -x -C $(@D)/source
	CGO_ENABLED=1 go build -C $(@D)/source -trimpath -buildvcs=false -o ../mcas ./server/cmd/mcas
	rm -rf $(@D)/source

$(LIBRARY): build/inputs/library
	abi/build.sh $(@D)

build/package/%: sdk/c/package/%.in internal/version/version.go
	@mkdir -p $(@D)
	sed "s/@VERSION@/$$(sed -n 's/.*Version = "\(.*\)"/\1/p' internal/version/version.go)/" $< >$@

$(VENV)/has-pip: build/inputs/python
	$(PYTHON) -m venv --clear $(VENV)
	@touch $@

$(VENV)/has-mcas: $(VENV)/has-pip build/inputs/server build/inputs/library build/inputs/package
	@echo "Building the server and the client, which takes some minutes the first time."
	$(PIP) install --force-reinstall ./sdk/python
	@touch $@

$(VENV)/has-numpy: sdk/python/requirements-dev.txt $(VENV)/has-pip
	$(PIP) install --constraint $< numpy
	@touch $@

$(VENV)/has-dev: sdk/python/requirements-dev.txt
$(VENV)/has-bench: internal/bench/requirements.txt
$(VENV)/has-lint: .ci/requirements.txt
$(VENV)/has-deploy: server/deploy/tests/requirements.txt
$(VENV)/has-dev $(VENV)/has-bench $(VENV)/has-lint $(VENV)/has-deploy: $(VENV)/has-pip
	$(PIP) install --requirement $(filter %.txt,$^)
	@touch $@

# uv unpacks in parallel and links from its cache, where pip would take minutes each time.
$(ML_VENV)/has-requirements: $(ML_TESTS)/requirements.txt build/inputs/ml-python
	$(PYTHON) -m venv --clear $(ML_VENV)
	$(ML_PYTHON) -m pip --disable-pip-version-check --quiet install --constraint $< uv
	$(ML_INSTALL) --no-deps --requirement $<
	@touch $@

$(ML_VENV)/has-mcas: $(ML_VENV)/has-requirements build/inputs/server build/inputs/library build/inputs/package
	$(ML_INSTALL) --no-deps --reinstall ./sdk/python
	@touch $@

$(ML_VENV)/has-bench: internal/bench/requirements-ml.txt internal/bench/requirements.txt $(ML_VENV)/has-requirements
	$(ML_INSTALL) --no-deps --requirement $<
	@touch $@
