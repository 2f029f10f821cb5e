# shellcheck shell=bash
# Sourced by the scripts that keep what they install or build in a cache folder.
export DUNLIN_CACHE=${DUNLIN_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/dunlin}

# Calls the command with the folder as its last argument, unless an earlier call has completed.
# A second caller waits for the first, and whatever an interrupted call left behind is removed.
fill_once() {
  local folder=$1
  [[ ! -e $folder/complete ]] || return 0
  mkdir -p "$(dirname "$folder")"
  (
    flock 9
    [[ ! -e $folder/complete ]] || exit 0
    rm -rf "$folder"
    "${@:2}" "$folder" >&2 9>&-
    touch "$folder/complete"
  ) 9>"$folder.lock"
}

# Prints the cache folder for a name and the files that decide its contents.
folder_for() {
  echo "$DUNLIN_CACHE/$1-$(cat "${@:2}" | sha256sum | cut -c1-12)"
}

require() {
  if ! command -v "$1" >/dev/null; then
    echo "The tests need $1: $2" >&2
    exit 1
  fi
}
