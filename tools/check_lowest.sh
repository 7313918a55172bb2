#!/usr/bin/env bash
# Run the tests with the lowest version of each dependency that pyproject.toml allows.
# Further arguments go to pytest. It needs Python 3.11, for which those versions have wheels.
set -euo pipefail
cd "$(dirname "$0")/.."
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

python3 -m venv "$scratch/venv"
source "$scratch/venv/bin/activate"
python - >"$scratch/lowest.txt" <<'EOF'
import tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
for wanted in project["dependencies"] + project["optional-dependencies"]["tube"]:
    print(wanted.replace(">=", "=="))
EOF
pip install --quiet --constraint "$scratch/lowest.txt" ".[test]"
# Old releases warn of what their own newer dependencies will drop.
pytest -W ignore::DeprecationWarning "$@"
