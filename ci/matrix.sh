#!/usr/bin/env bash
# Every backend on each Python: 3.11 gets the oldest JAX that rfem supports, and 3.13 the newest.
# Usage: ci/matrix.sh [VERSION]...
# Each run installs rfem's wheel outside the checkout. The first version also runs the slow tests and installs
# the example plugin. The PETSc build is kept in $RFEM_CACHE.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
cache=${RFEM_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/rfem-ci}
versions=("$@")
[ $# -gt 0 ] || versions=(3.11 3.13)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
"$root/ci/system.sh"
mkdir -p "$cache"
cd "$work"
export PIP_DISABLE_PIP_VERSION_CHECK=1 RFEM_REQUIRE_BACKENDS=1
export PETSC_CONFIGURE_OPTIONS="--with-fc=0 --with-debugging=0"
pinned=(--quiet --constraint "$root/ci/constraints.txt")

interpreter() {
    for candidate in "python$1" "${PYENV_ROOT:-$HOME/.pyenv}"/versions/"$1".*/bin/python; do
        if "$candidate" -c "" 2>/dev/null; then echo "$candidate" && return; fi
    done
    echo "Python $1 is not installed. Install it, or name the versions to run." >&2
    return 1
}

# Installs a package that has no wheel, building it only if the cache lacks it.
built() {
    "$bin/pip" install "${pinned[@]}" --no-deps --no-index --find-links "$cache" "$1" 2>/dev/null && return
    "$bin/pip" wheel "${pinned[@]}" --no-deps --wheel-dir "$cache" "$@"
    "$bin/pip" install "${pinned[@]}" --no-deps --no-index --find-links "$cache" "$1"
}

plugin() {
    cp -r "$root/docs/examples/plugin" plugin
    "$bin/pip" install "${pinned[@]}" ./plugin
    "$bin/python" -m pytest --quiet --import-mode=importlib plugin/test_plugin.py

    git -C plugin init --quiet
    git -C plugin add pyproject.toml rfem_example.py rfem_fibres.py
    git -C plugin -c user.name=ci -c user.email=ci@localhost commit --quiet --message "Add the plugin"
    "$python" -m venv from-git
    from-git/bin/pip install "${pinned[@]}" "git+file://$root" "git+file://$work/plugin"
    from-git/bin/rfem train cooling-fin --elements 8 --backend dense --mesh-map stretch --steps 100
}

for version in "${versions[@]}"; do
    python=$(interpreter "$version")
    bin=$work/$version/bin
    "$python" -m venv "$version"
    [ -d dist ] || "$bin/pip" wheel --quiet --no-deps --wheel-dir dist "$root"
    "$bin/pip" install "${pinned[@]}" "$(echo dist/*.whl)[test]" cython setuptools wheel
    built petsc
    built petsc4py --no-build-isolation
    built python-mumps
    "$bin/python" -c "import sys, jax; print('Python', sys.version.split()[0], 'with JAX', jax.__version__)"
    tests=("$bin/pytest" --numprocesses 2 --dist worksteal --quiet -p no:cacheprovider)
    if [ "$version" = "${versions[0]}" ]; then
        "${tests[@]}" "$root/tests" -k "slow or petsc or mumps"
        plugin
    else
        "${tests[@]}" "$root/tests" -m "not slow"
    fi
done
