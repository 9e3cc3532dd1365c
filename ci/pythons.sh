# Sourced by the scripts that work with several Pythons, which they take as arguments.
# Wheels that take long to build are kept in $RFEM_CACHE.
root=$(cd "$(dirname "$0")/.." && pwd)
cache=${RFEM_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/rfem-ci}
versions=("$@")
oldest=3.11
[ $# -gt 0 ] || versions=("$oldest" 3.13)
pinned=(--quiet --constraint "$root/ci/constraints.txt")
cached=(--no-deps --no-index --find-links "$cache")
export PIP_DISABLE_PIP_VERSION_CHECK=1
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

interpreter() {
    for candidate in "python$1" "${PYENV_ROOT:-$HOME/.pyenv}"/versions/"$1".*/bin/python; do
        if "$candidate" -c "" 2>/dev/null; then echo "$candidate" && return; fi
    done
    echo "Python $1 is not installed. Install it, or name the versions to run." >&2
    return 1
}
