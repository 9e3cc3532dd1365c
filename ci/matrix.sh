#!/usr/bin/env bash
# Every backend on each Python. Usage: ci/matrix.sh [VERSION]...
# Each run installs rfem's wheel outside the checkout. The first version also runs the slow tests and installs
# the example plugin. The oldest Python gets the lower bounds of the dependencies, as pyproject.toml gives them.
set -euo pipefail
"$(dirname "$0")/wheels.sh" "$@"
source "$(dirname "$0")/pythons.sh"
export RFEM_REQUIRE_BACKENDS=1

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

lower_bounds() {
    grep -oP '"\K[\w-]+>=[\d.]+(?=")' "$root/pyproject.toml" | grep -v ^setuptools | sed 's/>=/==/' > bounds.txt
    cat bounds.txt
    grep -v -i -f <(sed 's/^/^/; s/==.*/==/' bounds.txt) "$root/ci/constraints.txt"
}

for version in "${versions[@]}"; do
    pinned=(--quiet --constraint "$root/ci/constraints.txt")
    if [ "$version" = "$oldest" ]; then
        lower_bounds > lowest.txt
        pinned=(--quiet --constraint "$work/lowest.txt")
    fi
    python=$(interpreter "$version")
    bin=$work/$version/bin
    "$python" -m venv "$version"
    [ -d dist ] || "$bin/pip" wheel --quiet --no-deps --wheel-dir dist "$root"
    "$bin/pip" install "${pinned[@]}" "$(echo dist/*.whl)[test]"
    "$bin/pip" install "${pinned[@]}" "${cached[@]}" petsc petsc4py python-mumps
    "$bin/python" -c "import sys, jax; print('Python', sys.version.split()[0], 'with JAX', jax.__version__)"
    tests=("$bin/pytest" --numprocesses 2 --dist worksteal --quiet -p no:cacheprovider)
    if [ "$version" = "${versions[0]}" ]; then
        "${tests[@]}" "$root/tests" -k "slow or petsc or mumps or files or cli or plots or contacts or kernels or registry"
        plugin
    else
        "${tests[@]}" "$root/tests" -k "not slow or (test_backends and conformance)"
    fi
done
