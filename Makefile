ENV := scripts/with-env

.PHONY: demo heart test test-slow lint docs docs-serve bench verify mutations
.PHONY: check-slurm check-kills check-lowest check-releases

# A second demo gets a folder of its own.
demo:
	$(ENV) firecardiac run demos/ventricle.toml -o results/ventricle$(if $(wildcard results/ventricle),-$(shell date +%Y%m%d-%H%M%S))

heart:
	$(ENV) python3 demos/whole_heart.py

bench:
	$(if $(CELL_MODEL),CELL_MODEL="$(CELL_MODEL)") $(if $(LARGE_CELL_MODEL),LARGE_CELL_MODEL="$(LARGE_CELL_MODEL)") \
		$(if $(MESHES),MESHES="$(MESHES)") $(if $(ECGSIM),ECGSIM="$(ECGSIM)") \
		$(ENV) python3 -m benchmarks $(ONLY)

docs:
	$(ENV) python3 scripts/reference.py
	NO_MKDOCS_2_WARNING=1 $(ENV) mkdocs build

docs-serve:
	NO_MKDOCS_2_WARNING=1 $(ENV) mkdocs serve

mutations:
	$(ENV) python3 scripts/mutate.py $(ONLY)

check-slurm:
	$(ENV) scripts/check-slurm

check-lowest:
	$(ENV) scripts/check-lowest

check-releases:
	$(ENV) python3 scripts/check_releases.py $(ONLY)

check-kills:
	FIRECARDIAC_KILLS=100 $(ENV) python3 -m pytest -s tests/workflows/test_kills.py

verify:
	$(ENV) firecardiac verify all $(if $(REFERENCE),--reference "$(REFERENCE)") $(if $(CELL_MODEL),--cell-model "$(CELL_MODEL)") \
		$(if $(TANK),--tank "$(TANK)")

test:
	$(ENV) python3 -m pytest -n 2 --dist worksteal tests/unit
	$(ENV) python3 -m pytest -n 2 --dist loadfile tests/solver -m "not slow"

test-slow:
	$(ENV) python3 -m pytest -n 2 --dist loadfile --no-loadscope-reorder tests/workflows tests/solver -m slow

lint:
	$(ENV) ruff check .
	$(ENV) ruff format --check .
	$(ENV) mypy
	$(ENV) lint-imports --no-cache --no-logo
