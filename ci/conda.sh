#!/usr/bin/env bash
# Installs a Python and a ready-built PETSc from conda-forge, in .cache/ci/conda-VERSION.
# Usage: ci/conda.sh VERSION
set -euo pipefail
cd "$(dirname "$0")/.."
version=$1
prefix=$PWD/.cache/ci/conda-$version

# The oldest Python gets the oldest PETSc that pyproject.toml allows.
petsc=3.26
if [ "$version" = 3.11 ]; then
    petsc=3.23
fi
packages=("python=$version" "petsc4py=$petsc" "petsc=$petsc=real*" openmpi)

if [ "$(cat "$prefix/.packages" 2>/dev/null)" = "${packages[*]}" ]; then
    exit
fi
if ! command -v micromamba > /dev/null; then
    echo "micromamba is missing. Install it with your package manager, or as the Mamba project's manual describes." >&2
    exit 1
fi
rm -rf "$prefix"
micromamba create --yes --prefix "$prefix" --override-channels --channel conda-forge "${packages[@]}" > /dev/null
echo "${packages[*]}" > "$prefix/.packages"
