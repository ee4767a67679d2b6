#!/bin/sh
# The steps that make the image, on Debian with Python 3.14. The targets of the Dockerfile share them.
#
#   install.sh build SOURCE WHEELS     compile a wheel
#   install.sh runtime WHEELS EXTRAS   install it in /opt/gpurecon, with a user to run it
set -eu
export DEBIAN_FRONTEND=noninteractive PIP_NO_CACHE_DIR=1

packages() {
    apt-get update
    apt-get install --yes --no-install-recommends ca-certificates "$@"
    rm -rf /var/lib/apt/lists/*
}

case "${1:-}" in
build)
    packages g++ make
    python3 -m venv /tmp/builder
    /tmp/builder/bin/pip wheel --no-deps --wheel-dir "$3" "$2"
    ;;
runtime)
    packages libstdc++6
    python3 -m venv /opt/gpurecon
    set -- "$(echo "$2"/gpurecon-*.whl)[$3]"
    /opt/gpurecon/bin/pip install "$1"
    /opt/gpurecon/bin/python -c 'import gpurecon.backends; gpurecon.backends.get_backend("cpu")'
    useradd --uid 10001 --user-group --no-create-home --home-dir /nonexistent gpurecon
    install -m 755 "$(dirname "$0")/entry.sh" /opt/gpurecon/entry
    chmod -R a+rX /opt/gpurecon
    ;;
*)
    echo "usage: install.sh build SOURCE WHEELS | runtime WHEELS EXTRAS" >&2
    exit 2
    ;;
esac
