#!/usr/bin/env bash
# Rewrites constraints.txt with the newest versions for each supported Python. Needs uv.
set -euo pipefail
cd "$(dirname "$0")/.."
{
    echo "# Written by ci/pin.sh."
    uv pip compile pyproject.toml --universal --python-version 3.11 --extra test --extra lint --extra bench \
        --no-header --no-annotate --quiet
    # These have no wheels, so a resolver would have to build them.
    printf '%s\n' "petsc==3.26.2" "petsc4py==3.26.1" "python-mumps==0.0.4"
} > ci/constraints.txt
