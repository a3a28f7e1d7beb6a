# Each target installs what it needs into a virtual environment of its own.
PYTHON ?= python3
VERSION := $(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
ENV = .venv-$(VERSION)

.PHONY: demo test lint docs bench accelerator clean
.PRECIOUS: $(ENV)-%/installed

demo: $(ENV)-demo/installed
	$(ENV)-demo/bin/python -m examples.lynx_hare

test: $(ENV)-test/installed
	$(ENV)-test/bin/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder $(ARGS)

lint: $(ENV)-lint/installed
	$(ENV)-lint/bin/ruff check .
	$(ENV)-lint/bin/ruff format --check .
	$(ENV)-lint/bin/lint-imports --no-cache
	$(ENV)-lint/bin/mypy

docs: $(ENV)-docs/installed
	$(ENV)-docs/bin/python docs/stage.py
	PATH="$(CURDIR)/$(ENV)-docs/bin:$$PATH" zensical build --clean --strict -f build/mkdocs.yml
	@echo "Open build/site/index.html"

# simoptlib pins NumPy, so its benchmark runs apart from the others.
BENCH = $(ENV)-$(if $(filter simopt,$(firstword $(ARGS))),simopt,bench)
bench: $(BENCH)/installed
	$(BENCH)/bin/python -m benchmarks $(ARGS)

# JAX names the build for your device, such as JAX='jax[cuda13]' or JAX='jax[tpu]'.
accelerator: $(ENV)-accelerator/installed
	$(if $(JAX),$(ENV)-accelerator/bin/python -m pip install --quiet '$(JAX)')
	$(ENV)-accelerator/bin/python -m benchmarks.accelerator $(ARGS)

clean:
	rm -rf .venv-* .cache build

# DEHB asks for NumPy 1 but runs on 2, so it comes without its dependencies, which `bench` lists.
$(ENV)-%/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit("irjax needs Python 3.11 or later: make PYTHON=python3.12" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(ENV)-$*
	$(ENV)-$*/bin/python -m pip install --quiet --editable '.$(if $(filter demo,$*),,[$*])'
	$(if $(filter bench,$*),$(ENV)-$*/bin/python -m pip install --quiet --no-deps DEHB==0.1.2)
	touch $@
