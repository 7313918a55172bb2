#!/usr/bin/env bash
# Install the last commit as an sdist, as a repaired wheel and from git, each in a new environment
# outside the checkout, and run the paper's study with it. The sdist and the wheel are left in dist/.
set -euo pipefail
repository=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
export PIP_QUIET=2

python3 -m venv tools
tools/bin/pip install auditwheel build patchelf
git clone -q "$repository" source
tools/bin/python -m build --outdir built source >build.log 2>&1 || { cat build.log; exit 1; }
PATH=$PWD/tools/bin:$PATH auditwheel repair --wheel-dir repaired built/*.whl 2>repair.log ||
  { cat repair.log; exit 1; }

check() {
  echo "== $1"
  python3 -m venv "$1"
  "$1/bin/pip" install "$2"
  "$1/bin/spectralct" info | tee "$1.info"
  if grep -qw avx2 /proc/cpuinfo; then grep -q '^simd available: baseline, avx2' "$1.info"; fi
  SPECTRALCT_SIMD=baseline "$1/bin/spectralct" info | grep -x 'simd: baseline' >/dev/null
  "$1/bin/spectralct" reproduce --out "$1-results" 2>"$1.log" || { cat "$1.log"; exit 1; }
  cmp "$1-results/results.csv" sdist-results/results.csv
}
check sdist built/*.tar.gz
check wheel "$(echo repaired/*.whl)"
check git "git+file://$repository"
wheel/bin/pip install "$(echo repaired/*.whl)[all]"
wheel/bin/python -c "import distributed, spekpy"

mkdir -p "$repository/dist"
cp built/*.tar.gz repaired/*.whl "$repository/dist"
echo "All three installs give the same results:" built/*.tar.gz repaired/*.whl
