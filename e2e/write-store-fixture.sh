#!/usr/bin/env bash
# Has a release's own binary write a store on a volume, and packs it for e2e/tests/local/formats.rs.
# Usage: scripts/with-tools.sh e2e/write-store-fixture.sh BINARY e2e/fixtures/format-<n>.tar.xz
# The archive's name chooses what is in it: Sqlite cells for format 1, and Postgres cells for format 2.
set -euo pipefail
dunlin=$1 archive=$2 dir=$(mktemp -d)
export DUNLIN_ADMIN=http://127.0.0.1:27070
trap 'kill -KILL "${pid-}" 2>/dev/null || true; rm -r "$dir"' EXIT

start() {
  if "$dunlin" status >/dev/null 2>&1; then
    echo "Another Dunlin is listening at $DUNLIN_ADMIN." >&2
    exit 1
  fi
  "$dunlin" dev --dir "$dir" --pg-port 25433 --http-port 0 --admin-port 27070 --no-balance >/dev/null &
  pid=$!
  for _ in {1..300}; do
    if "$dunlin" status >/dev/null 2>&1; then return; fi
    sleep 0.2
  done
  return 1
}

# Runs the statements on standard input, each as a transaction.
sql() {
  psql --quiet --set ON_ERROR_STOP=1 "$("$dunlin" cell show "$1" -o json | jq -r .uri)"
}

# Takes a signal.
stop() {
  kill "-$1" "$pid"
  wait "$pid" || [[ $1 == KILL ]]
}

# Takes more arguments for tar.
pack() {
  tar --create --xz --file "$archive" --owner 0 --group 0 --numeric-owner --directory "$dir" "$@" store
}

write_format_1() {
  start
  "$dunlin" cell create acme >/dev/null
  # There are more pages than one layer holds, and more commits than one folder of history holds.
  sql acme <<'SQL'
CREATE TABLE counter (n INTEGER);
INSERT INTO counter VALUES (0);
CREATE TABLE wide (id INTEGER PRIMARY KEY, padding BLOB);
WITH RECURSIVE s (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM s LIMIT 100) INSERT INTO wide SELECT i, zeroblob(100000) FROM s;
SQL
  seq 16500 | sed 's/.*/UPDATE counter SET n = &;/' | sql acme
  date --utc +%FT%T.%6NZ >"$dir/time-at-16500"
  sql acme <<<'UPDATE counter SET n = 16501;'
  "$dunlin" cell fork acme copy >/dev/null
  sql copy <<<'DELETE FROM wide WHERE id > 10;'
  stop TERM

  # These commits are only in the log of a node that was killed.
  start
  sql acme <<<'UPDATE counter SET n = 16502;'
  sql copy <<<'UPDATE counter SET n = -1;'
  stop KILL
  pack time-at-16500
}

write_format_2() {
  start
  "$dunlin" cell create acme --dialect postgres >/dev/null
  sql acme <"$(dirname "$0")/fixtures/format-2.sql"
  "$dunlin" cell fork acme copy >/dev/null
  sql copy <<<'DELETE FROM shop.items WHERE id > 10;'
  stop TERM

  # This commit is only in the log of a node that was killed, and its id is in no manifest.
  start
  sql copy <<<"INSERT INTO shop.items (name) VALUES ('logged');"
  stop KILL
  # The ballast is a megabyte that does not compress, and a node writes it again.
  pack --exclude 'ballast*'
}

write_format_2_routines() {
  start
  "$dunlin" cell create acme --dialect postgres >/dev/null
  sql acme <"$(dirname "$0")/fixtures/format-2-routines.sql"
  stop TERM
  pack --exclude 'ballast*'
}

case $archive in
  *format-1.tar.xz) write_format_1 ;;
  *format-2.tar.xz) write_format_2 ;;
  *format-2-routines.tar.xz) write_format_2_routines ;;
  *)
    echo "$archive names no format that this script knows." >&2
    exit 2
    ;;
esac
