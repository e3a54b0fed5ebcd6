ENV := scripts/with-env

.PHONY: demo test lint

demo:
	$(ENV) firecardiac run demos/ventricle.toml

test:
	$(ENV) python3 -m pytest -n 2 --dist loadfile

lint:
	$(ENV) ruff check .
	$(ENV) ruff format --check .
	$(ENV) mypy
