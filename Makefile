# Every target first installs what is missing: see scripts/setup.sh.
.PHONY: demo install test lint benchmark

export OMP_NUM_THREADS = 1
export PYTHONPATH := $(CURDIR)$(if $(PYTHONPATH),:$(PYTHONPATH))
python = python=$$(scripts/setup.sh $(1)) && "$$python"

demo:
	$(call python) demos/random_2d.py

install:
	$(call python) -m pip install --quiet . && echo "installed: $$(dirname "$$python")/fdloc"

test:
	python=$$(scripts/setup.sh test) && scripts/test.sh "$$python" $(ARGS)

lint:
	$(call python,lint) -m ruff check . && "$$python" -m ruff format --check . && "$$python" -m mypy \
	  && "$$python" -c 'from importlinter.cli import lint_imports_command as main; main()' --no-cache

benchmark:
	$(call python) benchmarks/speed.py $(ARGS)
