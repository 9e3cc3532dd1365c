#!/usr/bin/env bash
# Tests rfem's built wheel, outside the checkout, with PETSc and MUMPS. It adds what `make test` leaves out.
# Usage: ci/installed.sh VERSION
#
# Python 3.11 gets the lower bounds of the dependencies, as pyproject.toml gives them, and runs the slow tests.
# Any other Python gets the newest dependencies, and installs the example plugin.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
version=$1
python=$root/.cache/ci/conda-$version/bin/python
"$root/ci/system.sh"
"$root/ci/conda.sh" "$version"

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
unset PYTHONPATH
export PIP_DISABLE_PIP_VERSION_CHECK=1 RFEM_REQUIRE_BACKENDS=1
pip_install=(-m pip install --quiet --no-compile --constraint "$work/constraints.txt")
pytest=(venv/bin/pytest --numprocesses 2 --dist worksteal --quiet -p no:cacheprovider)

# A test that needs one of these backends has it in its name, which tests/conftest.py enforces.
backend_tests="petsc or mumps or (test_backends and (conformance or optional_libraries))"
# The quick tests that lean most on meshio, h5py, Typer, Matplotlib, pluggy and SciPy.
library_tests="formats or cli or command_line or plots or registry or contacts or kernels"

lower_bounds() {
    grep -oP '"\K[\w-]+>=[\d.]+(?=")' "$root/pyproject.toml" | grep -v ^setuptools | sed 's/>=/==/' > bounds.txt
    cat bounds.txt
    grep -v -i -f <(sed 's/^/^/; s/==.*/==/' bounds.txt) "$root/ci/constraints.txt"
}

install_wheel() {
    "$python" -m venv --system-site-packages venv
    rm -rf "$root/build"  # setuptools would pack the stale modules of an earlier build
    venv/bin/pip wheel --quiet --no-deps --wheel-dir dist "$root"
    # conda-forge's python-mumps needs another MUMPS than its PETSc does, so this builds it against the system's.
    venv/bin/python "${pip_install[@]}" "$(echo dist/*.whl)[test,mumps]"
    venv/bin/pip list | grep -i -E '^(jax|numpy|scipy|petsc4py|python-mumps) '
}

test_plugin() {
    cp -r "$root/docs/examples/plugin" plugin
    venv/bin/python "${pip_install[@]}" ./plugin
    "${pytest[@]}" --import-mode=importlib plugin/test_plugin.py

    git -C plugin init --quiet
    git -C plugin add pyproject.toml rfem_example.py rfem_fibres.py
    git -C plugin -c user.name=ci -c user.email=ci@localhost commit --quiet --message "Add the plugin"
    "$python" -m venv from-git
    from-git/bin/python "${pip_install[@]}" "git+file://$root" "git+file://$work/plugin"
    from-git/bin/rfem train cooling-fin --elements 8 --backend dense --mesh-map stretch --steps 100
}

if [ "$version" = 3.11 ]; then
    lower_bounds > constraints.txt
    install_wheel
    "${pytest[@]}" "$root/tests" --durations 10 -k "slow or $backend_tests or $library_tests"
else
    cp "$root/ci/constraints.txt" constraints.txt
    install_wheel
    # With XLA's defaults, as users have them.
    XLA_FLAGS="" "${pytest[@]}" "$root/tests" -k "$backend_tests"
    test_plugin
fi
