#!/usr/bin/env bash
# Builds the wheels of PETSc and MUMPS that the cache lacks. They serve tests only, so they are built unoptimised,
# which is several times quicker. Usage: ci/wheels.sh [VERSION]...
set -euo pipefail
source "$(dirname "$0")/pythons.sh"
"$root/ci/system.sh"
mkdir -p "$cache"
export PETSC_CONFIGURE_OPTIONS="--with-fc=0 --with-debugging=0 COPTFLAGS=-O0 CXXOPTFLAGS=-O0"

built() {
    "$pip" install "${pinned[@]}" "${cached[@]}" "$1" 2>/dev/null && return
    "$pip" wheel "${pinned[@]}" --no-deps --wheel-dir "$cache" "$@"
    "$pip" install "${pinned[@]}" "${cached[@]}" "$1"
}

for version in "${versions[@]}"; do
    "$(interpreter "$version")" -m venv "$version"
    pip=$work/$version/bin/pip
    "$pip" install "${pinned[@]}" numpy cython setuptools wheel
    built petsc
    CFLAGS="-O0 -g0" built petsc4py --no-build-isolation
    built python-mumps
done
