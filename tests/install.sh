#!/usr/bin/env bash
# Install the package outside the checkout, make it read-only, and run the demo.
# Usage: tests/install.sh VENV/bin wheel|sdist|git ...
set -euo pipefail
bin=$(realpath "$1")
checkout=$(realpath "$(dirname "$0")/..")
scratch=$(mktemp -d)
trap 'chmod -R u+w "$scratch"; rm -rf "$scratch"' EXIT
cd "$scratch"
"$bin/uv" build --quiet --python "$bin/python" --out-dir dist "$checkout"

# Root ignores permissions, unless it gives up the right to.
unprivileged=()
if [ "$(id -u)" = 0 ]; then unprivileged=(setpriv --bounding-set=-dac_override); fi

for kind in "${@:2}"; do
  case $kind in
    wheel) source=$(echo dist/*.whl) ;;
    sdist) source=$(echo dist/*.tar.gz) ;;
    git) source="git+file://$checkout" ;;
    *) echo "unknown kind: $kind" >&2; exit 2 ;;
  esac
  "$bin/uv" venv --quiet --python "$bin/python" "$kind"
  "$bin/uv" pip install --quiet --python "$kind/bin/python" "$source"
  chmod -R a-w "$kind"/lib/*/site-packages/pzcatalog
  XDG_CACHE_HOME="$scratch/cache" "${unprivileged[@]}" "$kind/bin/pzcatalog" demo --output "demo-$kind" 2>"$kind.log" || { cat "$kind.log"; exit 1; }
  XDG_CACHE_HOME="$scratch/cache" "${unprivileged[@]}" "$kind/bin/pzcatalog" verify "demo-$kind" --log quiet
  test -z "$(find "$kind"/lib/*/site-packages/pzcatalog -name '*.nbi')"
  echo "The $kind installs, and its demo runs read-only."
done
