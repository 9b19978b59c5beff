#!/bin/sh
# Builds the wheel, and runs the demo from it in a clean environment outside the checkout. Usage: test-wheel.sh PYTHON
set -eu
unset PYTHONDONTWRITEBYTECODE
folder=$(mktemp -d)
trap 'rm -rf "$folder"' EXIT
"$1" -m venv "$folder/venv"
"$folder/venv/bin/pip" wheel --quiet --no-deps --wheel-dir "$folder" .
"$folder/venv/bin/pip" install --quiet --no-compile "$folder"/soil_bis-*.whl
cd "$folder"
venv/bin/bis doctor
venv/bin/bis demo > demo.log 2>&1 || { cat demo.log; exit 1; }
test -s demo/simulated_peat_thickness.png
echo "The wheel runs the demo."
