#!/usr/bin/env bash
# Runs a command with the tests' own tools first on its PATH: Kubernetes, Helm, etcd and Prometheus, built
# from source, SeaweedFS from conda-forge, the packages of e2e/requirements.txt and e2e/package.json, and the Go
# and Java programs in e2e/clients. They are made once, and kept outside the checkout.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
export DUNLIN_CACHE=${DUNLIN_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/dunlin}

# shellcheck source=e2e/cluster/images.env
source "$root/e2e/cluster/images.env"
seaweedfs=$DUNLIN_CACHE/seaweedfs-${S3_IMAGE##*:}
if [[ ! -e $seaweedfs/complete ]]; then
  if ! command -v micromamba >/dev/null; then
    echo "micromamba is needed to install the tests' S3 server: https://mamba.readthedocs.io" >&2
    exit 1
  fi
  echo "Installing SeaweedFS, the S3 server that the tests use" >&2
  rm -rf "$seaweedfs"
  micromamba create --quiet --yes --prefix "$seaweedfs" --override-channels --channel conda-forge \
    "seaweedfs==${S3_IMAGE##*:}" >&2
  touch "$seaweedfs/complete"
fi
venv=$DUNLIN_CACHE/python-$(sha256sum <"$root/e2e/requirements.txt" | cut -c1-12)
if [[ ! -e $venv/complete ]]; then
  echo "Installing the Python packages that the tests use" >&2
  python3 -m venv --clear "$venv"
  "$venv/bin/pip" install --quiet --requirement "$root/e2e/requirements.txt" >&2
  touch "$venv/complete"
fi
modules=$DUNLIN_CACHE/node-$(sha256sum <"$root/e2e/package-lock.json" | cut -c1-12)
if [[ ! -e $modules/complete ]]; then
  echo "Installing the Node.js packages that the tests use" >&2
  mkdir -p "$modules"
  cp "$root"/e2e/package{,-lock}.json "$modules"
  (cd "$modules" && npm ci --ignore-scripts --no-audit --no-fund --loglevel=error >&2)
  touch "$modules/complete"
fi
tools=$("$root/e2e/cluster/build-tools.sh")
clients=$DUNLIN_CACHE/clients-$(cat "$root"/e2e/clients/{pgx,jdbc}/* | sha256sum | cut -c1-12)
if [[ ! -e $clients/complete ]]; then
  echo "Building the Go and Java clients that the tests use" >&2
  go -C "$root/e2e/clients/pgx" build -buildvcs=false -o "$clients/pgx-check" >&2
  cp "$root/e2e/clients/jdbc/pom.xml" "$clients"
  mvn --quiet --batch-mode --file "$clients/pom.xml" -DoutputDirectory="$clients" \
    org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies >&2
  javac -Xlint:all -Werror -encoding UTF-8 -cp "$clients/*" -d "$clients" "$root/e2e/clients/jdbc/Check.java" >&2
  touch "$clients/complete"
fi
export CLASSPATH="$clients:$clients/*" NODE_PATH=$modules/node_modules
PATH=$tools:$seaweedfs/bin:$clients:$venv/bin:$modules/node_modules/.bin:$PATH:/usr/sbin:/sbin exec "$@"
