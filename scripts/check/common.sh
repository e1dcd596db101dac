# shellcheck shell=sh
# What the checks share. Each takes one argument: the directory of the three built programs, static
# or not, such as target/release. Whatever a check makes in Docker bears the name $run.
set -eu
root=$(cd "$(dirname "$0")/../.." && pwd)
if [ $# -ne 1 ]; then
    echo "usage: $0 DIR, where DIR holds the built programs" >&2
    exit 2
fi
for program in "$1/bucketline" "$1/bucketline-peer" "$1/bucketline-source"; do
    if [ ! -f "$program" ] || [ ! -x "$program" ]; then
        echo "${0##*/}: $program is not a program; build it with cargo" >&2
        exit 2
    fi
done
BUCKETLINE=$(readlink -f -- "$1/bucketline")
shift
export BUCKETLINE
run=bucketline-check-$(od -An -N6 -tx1 /dev/urandom | tr -d ' \n')
image=bucketline:$run
label=com.docker.compose.project=$run
work=$(mktemp -d)
cd "$work"

fail() {
    echo "${0##*/}: $*" >&2
    exit 1
}

# Makes $image, and has it removed at the end with everything that has $label.
make_image() {
    trap 'remove_from_docker; rm -rf "$work"' EXIT
    "$root/scripts/image" "$image"
}

remove_from_docker() {
    set +e
    docker ps --all --quiet --filter "label=$label" | xargs -r docker rm --force
    docker network ls --quiet --filter "label=$label" | xargs -r docker network rm
    docker volume ls --quiet --filter "label=$label" | xargs -r docker volume rm
    docker image rm "$image"
} >/dev/null

# Compose, of either version, on $image and with a time limit.
compose() {
    if docker compose version >/dev/null 2>&1; then
        set -- docker compose --project-name "$run" "$@"
    else
        set -- docker-compose --project-name "$run" "$@"
    fi
    BUCKETLINE_IMAGE=$image timeout --foreground 300 "$@" </dev/null
}

# Shows a file and fails, unless exactly this many of its lines match: expect COUNT REGEX FILE
expect() {
    found=$(grep -Ec -- "$2" "$3") || true
    [ "$found" -eq "$1" ] && return
    cat "$3" >&2
    fail "expected $1 lines like /$2/, found $found"
}

trap 'rm -rf "$work"' EXIT
trap 'exit 1' INT TERM HUP
