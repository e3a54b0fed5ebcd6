"""Ship the top-level solver_options folder inside the package; the rest is in pyproject.toml."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=["firecardiac*"]), "firecardiac.solver_options"],
    package_dir={"firecardiac.solver_options": "solver_options"},
    package_data={"": ["*.json", "*.c", "*.html", "py.typed"]},
)
