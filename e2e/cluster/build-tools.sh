#!/usr/bin/env bash
# Builds Kubernetes, Helm, etcd, Prometheus and CoreDNS from the Go module in tools/, and prints the
# folder that holds them. The folder is outside the checkout and named after the module's contents,
# so that every clone on this machine shares one build.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
cd "$here/tools"

key=$(cat go.mod go.sum coredns/main.go | sha256sum | cut -c1-12)
out=${DUNLIN_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/dunlin}/tools-$key
if [[ ! -d $out ]]; then
  if ! command -v go >/dev/null; then
    echo "Go $(sed -n 's/^go //p' go.mod) or later is needed to build the test cluster: https://go.dev/dl/" >&2
    exit 1
  fi
  echo "Building Kubernetes, Helm, etcd and Prometheus (once; about 10 minutes on 2 cores)" >&2
  version=$(sed -n 's/^\tk8s.io\/kubernetes \(v[0-9.]*\).*/\1/p' go.mod)
  IFS=. read -r major minor _ <<<"${version#v}"
  stamp="-X k8s.io/component-base/version"
  mkdir -p "$out.partial"
  CGO_ENABLED=0 go build -o "$out.partial/" -buildvcs=false \
    -tags remove_all_sd,enable_kubernetes_sd -gcflags=all=-dwarf=false \
    -ldflags "-s -w $stamp.gitVersion=$version $stamp.gitMajor=$major $stamp.gitMinor=$minor" \
    tool >&2
  mv "$out.partial/server" "$out.partial/etcd"
  mv "$out.partial" "$out"
fi
echo "$out"
