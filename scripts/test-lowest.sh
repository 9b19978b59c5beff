#!/bin/sh
# Runs the tests with the lowest version of each library that pyproject.toml allows. Usage: test-lowest.sh PYTHON [FOLDER]
set -eu
folder=${2:-$(mktemp -d)}
[ $# -gt 1 ] || trap 'rm -rf "$folder"' EXIT
"$1" -m venv "$folder"
"$1" - > "$folder/lowest.txt" <<'PYTHON'
import pathlib, re, tomllib

project = tomllib.loads(pathlib.Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for line in project["dependencies"] + extras["web"] + extras["dask"]:
    wanted, _, marker = line.partition(";")
    name, lowest = re.match(r"([\w-]+).*?>=([\d.]+)", wanted).groups()
    print(f"{name}=={lowest}.*" if name.startswith("xstatic") else f"{name}=={lowest}", f";{marker}" * bool(marker))
PYTHON
"$folder/bin/pip" install --quiet --constraint "$folder/lowest.txt" --editable '.[test]'
"$folder/bin/python" -m pytest -q -n 3 --dist worksteal
