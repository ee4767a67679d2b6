#!/bin/bash
# Builds the image as gpurecon:TARGET, and tries it.
#
#   docker/build.sh [gpu] [cpu]     (default: both)
#
# ENGINE   docker, podman or buildah (default: the first of these that works here)
# BASE     a Debian image with Python 3.14 to build on (default: the Dockerfile's)
#
# The trial is docker/trial.py. It is given no GPU, so it needs none.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)

fail() {
    echo "build.sh: error: $*" >&2
    exit 1
}

[ $# -gt 0 ] || set -- gpu cpu
for target in "$@"; do
    [[ $target =~ ^(gpu|cpu)$ ]] || fail "unknown target '$target'; choose from gpu, cpu"
done
[[ ${ENGINE:-} =~ ^(docker|podman|buildah|)$ ]] || fail "unknown ENGINE '$ENGINE'; choose from docker, podman, buildah"

# A docker client may be installed with no engine behind it, so each is asked.
engine=
for candidate in ${ENGINE:-docker podman buildah}; do
    if "$candidate" info >/dev/null 2>&1; then
        engine=$candidate
        break
    fi
done
[ -n "$engine" ] || fail "no engine works here (tried ${ENGINE:-docker, podman, buildah}); install or start one"

# A user id that the image does not know, in an environment such as Apptainer passes in from a Slurm job.
stranger=(--user 54321:54321 --env TMPDIR=/scratch/not-bound --env PYTHONPATH=/host/python --env HOME=/home/not-bound)

try() {
    local image=$1 entry container status=0
    shift
    if [ "$engine" != buildah ]; then
        "$engine" run --rm "${stranger[@]}" "$image" "$@"
        return
    fi
    # `buildah run` leaves the entry point out.
    entry=$(buildah inspect --type image --format '{{index .OCIv1.Config.Entrypoint 0}}' "$image") || return
    container=$(buildah from --pull-never "$image") || return
    buildah run "${stranger[@]}" "$container" -- "$entry" "$@" || status=$?
    buildah rm "$container" >/dev/null
    return "$status"
}

for target in "$@"; do
    image=gpurecon:$target
    "$engine" build --file "$here/Dockerfile" --target "$target" --tag "$image" ${BASE:+--build-arg "BASE=$BASE"} \
        "$here/.." || fail "$image was not built; $engine's message above says why"
    try "$image" python -c "$(cat "$here/trial.py")" "$target" || fail "$image was built, but failed its trial"
    echo "$image was built with $engine, and passed its trial"
done
