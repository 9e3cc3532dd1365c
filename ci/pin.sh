#!/usr/bin/env bash
# Rewrites constraints.txt with the newest versions for each supported Python. Needs uv.
set -euo pipefail
cd "$(dirname "$0")/.."
{
    echo "# Written by ci/pin.sh."
    uv pip compile pyproject.toml --universal --python-version 3.11 --extra test --extra lint --extra bench \
        --no-header --no-annotate --quiet
} > ci/constraints.txt
