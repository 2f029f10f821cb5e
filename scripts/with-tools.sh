#!/usr/bin/env bash
# Runs a command with the tests' own tools first on its PATH: the packages in e2e/conda-packages.txt,
# e2e/requirements.txt and e2e/package.json, etcd, and the Go and Java programs in e2e/clients and e2e/postgres.
# They are installed on first use, outside the checkout. Several runs of this script may overlap.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
# shellcheck source=scripts/cache.sh
source "$root/scripts/cache.sh"

install_conda_packages() {
  require micromamba https://mamba.readthedocs.io
  echo "Installing Kubernetes, Helm, SeaweedFS and the tests' other programs from conda-forge" >&2
  micromamba create --quiet --yes --prefix "$1" --override-channels --channel conda-forge \
    --file "$root/e2e/conda-packages.txt"
}

install_python_packages() {
  echo "Installing the Python packages that the tests use" >&2
  python3 -m venv "$1"
  "$1/bin/pip" install --quiet --disable-pip-version-check --requirement "$root/e2e/requirements.txt"
}

install_node_packages() {
  echo "Installing the Node.js packages that the tests use" >&2
  mkdir "$1"
  cp "$root"/e2e/package{,-lock}.json "$1"
  (cd "$1" && npm ci --ignore-scripts --no-audit --no-fund --no-update-notifier --loglevel=error)
}

# conda-forge and Debian 12 have only etcd 3.4, which lacks the readiness endpoint that the chart probes.
build_etcd() {
  require go https://go.dev/dl/
  echo "Building etcd" >&2
  CGO_ENABLED=0 go -C "$root/e2e/cluster/etcd" build -buildvcs=false -gcflags=all=-dwarf=false -ldflags '-s -w' \
    -o "$1/etcd" go.etcd.io/etcd/server/v3
}

build_clients() {
  require go https://go.dev/dl/
  echo "Building the Go and Java clients that the tests use" >&2
  CGO_ENABLED=0 go -C "$root/e2e/clients/pgx" build -buildvcs=false -gcflags=all=-dwarf=false -o "$1/pgx-check"
  CGO_ENABLED=0 go -C "$root/e2e/clients/pgx" build -buildvcs=false -gcflags=all=-dwarf=false -o "$1/gorm-check" ./gorm
  cp "$root/e2e/clients/jdbc/pom.xml" "$1"
  mvn --quiet --batch-mode --file "$1/pom.xml" -DoutputDirectory="$1" \
    org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies
  javac -Xlint:all -Werror -encoding UTF-8 -cp "$1/*" -d "$1" "$root"/e2e/{clients/jdbc,postgres}/*.java
}

conda=$(folder_for conda "$root/e2e/conda-packages.txt")
venv=$(folder_for python "$root/e2e/requirements.txt")
modules=$(folder_for node "$root/e2e/package-lock.json")
etcd=$(folder_for etcd "$root"/e2e/cluster/etcd/go.*)
clients=$(folder_for clients "$root"/e2e/clients/{pgx,pgx/gorm,jdbc}/*.* "$root"/e2e/postgres/*.java)
fill_once "$conda" install_conda_packages
fill_once "$venv" install_python_packages
fill_once "$modules" install_node_packages
fill_once "$etcd" build_etcd
fill_once "$clients" build_clients

export CLASSPATH="$clients:$clients/*" NODE_PATH=$modules/node_modules
PATH=$etcd:$conda/bin:$clients:$venv/bin:$modules/node_modules/.bin:$PATH:/usr/sbin:/sbin exec "$@"
