# `make help` lists the targets. BIN=path/to/venv/bin uses an environment that you already have.
PYTHON ?= python3
VENV ?= .venv
BIN ?= $(VENV)/bin
OLDEST ?= $(VENV)-oldest
METHOD ?= auto
DEMO ?= out/demo
SKELLAMCTL = "$(BIN)/skellamctl"

ifeq ($(BIN),$(VENV)/bin)
RUNTIME = $(VENV)/.runtime
DEV = $(VENV)/.dev
PEERS = $(VENV)/.peers
endif

# Paths reach the shell through the environment, as typed, so spaces, quotes and $ are just text.
export SKELLAMCTL_IN := $(value IN)
export SKELLAMCTL_OUT := $(value OUT)
export SKELLAMCTL_REF := $(value REF)
unexport IN OUT REF
ifdef DATA
export SKELLAMCTL_DATA := $(value DATA)
endif

.PHONY: help demo test oldest batch smoke lint bench paper

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z]+:.*## / { printf "  make %-6s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

$(VENV)/.runtime: pyproject.toml
	test -x "$(BIN)/python" || $(PYTHON) -m venv "$(VENV)"
	"$(BIN)/python" -m pip install -q -e .
	touch $@

$(VENV)/.dev: $(VENV)/.runtime
	"$(BIN)/python" -m pip install -q -e ".[all,dev]"
	touch $@

$(VENV)/.peers: $(VENV)/.dev
	"$(BIN)/python" -m pip install -q -e ".[bench]"
	touch $@

demo: $(RUNTIME) ## Set up, then simulate, denoise and score a sample image into out/demo
	$(SKELLAMCTL) simulate sample_images/clean/coins.png --snr 6 -o "$(DEMO)/noisy.tif" --overwrite
	$(SKELLAMCTL) denoise "$(DEMO)/noisy.tif" -m sh --levels 3 -o "$(DEMO)/skellam.tif" --overwrite
	$(SKELLAMCTL) denoise "$(DEMO)/noisy.tif" -o "$(DEMO)/auto.tif" --overwrite \
		--report "$(DEMO)/auto.html"
	$(SKELLAMCTL) score sample_images/clean/coins.png \
		"$(DEMO)/noisy.tif" "$(DEMO)/skellam.tif" "$(DEMO)/auto.tif" \
		--report "$(DEMO)/report.html" --report "$(DEMO)/scores.csv"
	@echo "Open $(DEMO)/report.html for the pictures side by side, and auto.html for auto's verdict"

test: $(DEV) ## Set up, then run the tests (DATA=folder adds those on benchmark data)
	"$(BIN)/python" -m pytest -q -n auto

oldest: ## Run the tests with each dependency at its lower bound: [ONLY="tests/test_tiff.py"]
	test -x "$(OLDEST)/bin/python" || $(PYTHON) -m venv "$(OLDEST)"
	"$(OLDEST)/bin/python" -m pip install -q uv
	"$(OLDEST)/bin/uv" pip compile -q pyproject.toml --extra all --no-deps \
		--resolution lowest-direct --python "$(OLDEST)/bin/python" > "$(OLDEST)/bounds.txt"
	"$(OLDEST)/bin/uv" pip install -q --python "$(OLDEST)/bin/python" \
		--constraint "$(OLDEST)/bounds.txt" -e ".[all,dev]"
	"$(OLDEST)/bin/python" -m pytest -q $(or $(ONLY),-n auto)

batch: $(RUNTIME) ## Denoise what is stale: IN=folder OUT=folder [METHOD=sh] [REF=folder]
	@test -n "$$SKELLAMCTL_IN" -a -n "$$SKELLAMCTL_OUT" || \
		{ echo 'Usage: make batch IN=folder OUT=folder [METHOD=sh] [REF=folder]' >&2; exit 2; }
	$(SKELLAMCTL) denoise -m "$(METHOD)" --update -o "$$SKELLAMCTL_OUT/" \
		$(if $(value REF),--reference "$$SKELLAMCTL_REF" --report "$$SKELLAMCTL_OUT/scores.csv") \
		-- "$$SKELLAMCTL_IN"

smoke: $(RUNTIME) ## Run the installed command, and fail if SNR or SSIM has fallen
	sh tests/smoke.sh $(SKELLAMCTL)

lint: $(DEV) ## Check style, types and layers
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"
	"$(BIN)/lint-imports"

bench: $(PEERS) ## Measure against peers: [ONLY="speed quality"] [DATA=folder]; installs bm3d and bm4d (non-commercial)
	"$(BIN)/python" -m benchmarks $(ONLY)

paper: $(DEV) ## Redo the paper's studies and figures into out/paper: [IMAGES=folder]
	"$(BIN)/python" -m pip install -q -e ".[plots]"
	"$(BIN)/python" -m benchmarks.paper --images "$(or $(IMAGES),sample_images/clean)" --out out/paper
