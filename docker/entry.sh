#!/bin/sh
# The image's entry point. It may run under any user id, with no home to write to, and in the host's environment,
# which Apptainer passes in whole.

# These name the host's Python and CUDA, which would be loaded in place of the image's.
unset PYTHONPATH PYTHONHOME CUDA_PATH CUDA_HOME

# Writing is the only sure test: a folder may be mounted read-only.
writable() {
    mkdir -p "$1" 2>/dev/null && probe=$(mktemp "$1/.gpurecon.XXXXXX" 2>/dev/null) && rm "$probe"
}

# Prints the first folder that can be written, after the name of the variable and its present value.
folder_for() {
    name=$1 given=$2
    shift
    for folder in "$@"; do
        if [ -n "$folder" ] && writable "$folder"; then
            if [ -n "$given" ] && [ "$folder" != "$given" ]; then
                echo "warning: $name is $given, which cannot be written in the container, so $folder is used;" \
                    "bind that folder to use it" >&2
            fi
            echo "$folder"
            return
        fi
    done
    echo "warning: no folder for $name can be written in the container; bind one, and set $name to it" >&2
    echo "$given"
}

TMPDIR=$(folder_for TMPDIR "${TMPDIR:-}" /tmp /var/tmp /dev/shm)
cache="${TMPDIR:-/tmp}/gpurecon-$(id -u)"
CUPY_CACHE_DIR=$(folder_for CUPY_CACHE_DIR "${CUPY_CACHE_DIR:-}" "$cache/cupy")
MPLCONFIGDIR=$(folder_for MPLCONFIGDIR "${MPLCONFIGDIR:-}" "$cache/matplotlib")
export TMPDIR CUPY_CACHE_DIR MPLCONFIGDIR PATH="/opt/gpurecon/bin:$PATH" USER="${USER:-gpurecon}" PYTHONNOUSERSITE=1
case "${1:-}" in
dask | gpurecon | python | sh) exec "$@" ;;
*) exec gpurecon "$@" ;;
esac
