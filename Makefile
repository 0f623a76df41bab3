# `make help` lists the targets. BIN=path/to/venv/bin uses an environment that you already have.
PYTHON ?= python3
VENV ?= .venv
BIN ?= $(VENV)/bin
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

.PHONY: help demo test batch smoke lint bench paper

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

demo: $(RUNTIME) ## Set up, then simulate, denoise and score sample_images/ into out/demo
	$(SKELLAMCTL) simulate sample_images/clean -o "$(DEMO)/noisy/" --snr 6 --overwrite
	$(SKELLAMCTL) denoise "$(DEMO)/noisy" -o "$(DEMO)/denoised/" --overwrite \
		--reference sample_images/clean --report "$(DEMO)/report.html"
	$(SKELLAMCTL) score sample_images/clean "$(DEMO)/noisy" "$(DEMO)/denoised" \
		--report "$(DEMO)/scores.csv"
	@echo "Open $(DEMO)/report.html"

test: $(DEV) ## Set up, then run the tests (DATA=folder adds those on benchmark data)
	"$(BIN)/python" -m pytest -q -n auto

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
