#!/usr/bin/env bash
# Sets up .venv, then lints, type-checks, builds the manual and tests. PYTHON picks the interpreter; arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
"${PYTHON:-python3}" -m venv .venv
.venv/bin/pip install --quiet --editable ".[test]"
.venv/bin/ruff check .
.venv/bin/ruff format --check .
.venv/bin/lint-imports --no-cache
.venv/bin/mypy
.venv/bin/mkdocs build --strict
.venv/bin/pytest --quiet --numprocesses auto --maxprocesses 8 "$@"
