#!/usr/bin/env bash
# Usage: with-application.sh wagtail|gitea COMMAND...
# Runs a command as with-tools.sh does, with DUNLIN_APPLICATION naming the folder in which the application is installed.
# Each is installed on first use, apart from the tools, so that `make test` does not wait for it.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
# shellcheck source=scripts/cache.sh
source "$root/scripts/cache.sh"

install_wagtail() {
  echo "Installing Wagtail from PyPI" >&2
  python3 -m venv "$1"
  "$1/bin/pip" install --quiet --disable-pip-version-check --requirement "$packages"
}

install_gitea() {
  require micromamba https://mamba.readthedocs.io
  echo "Installing Gitea from conda-forge" >&2
  micromamba create --quiet --yes --prefix "$1" --override-channels --channel conda-forge --file "$packages"
}

case ${1:-} in
wagtail) packages=$root/e2e/suites/wagtail-requirements.txt ;;
gitea) packages=$root/e2e/suites/gitea-packages.txt ;;
*)
  echo "Usage: $0 wagtail|gitea COMMAND..." >&2
  exit 2
  ;;
esac

folder=$(folder_for "$1" "$packages")
fill_once "$folder" "install_$1"
DUNLIN_APPLICATION=$folder exec "$root/scripts/with-tools.sh" "${@:2}"
