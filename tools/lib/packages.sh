# shellcheck shell=bash
# Installs what the project's commands need on Debian and Ubuntu. Source this file.

# Runs a command as root.
as_root() {
    if [ "$(id -u)" = 0 ]; then
        "$@"
    elif command -v sudo >/dev/null; then
        sudo "$@"
    else
        echo "This needs root, and sudo is missing. As root, run: $*" >&2
        return 1
    fi
}

# Installs those of the named packages that are missing, and never removes any.
need_packages() {
    local package missing=()
    if ! command -v dpkg-query >/dev/null; then
        echo "This is not Debian or Ubuntu. Assuming that the equivalents of these are installed: $*" >&2
        return
    fi
    for package in "$@"; do
        dpkg-query --show --showformat '${db:Status-Status}\n' "$package" 2>/dev/null | grep -qx installed ||
            missing+=("$package")
    done
    [ ${#missing[@]} -gt 0 ] || return 0
    echo "Installing ${missing[*]}" >&2
    # One unreachable source fails the update, though the others may hold all that is needed.
    as_root apt-get update -qq || true
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq --yes --no-remove --no-install-recommends \
        -o DPkg::Lock::Timeout=300 "${missing[@]}" >/dev/null
}

# Makes sure of a C compiler, libclang for the V4L2 bindings, and a Rust at least as new as Cargo.toml asks.
need_build_tools() {
    local wanted found
    need_packages gcc libc6-dev linux-libc-dev libclang1
    command -v cargo >/dev/null || PATH=${CARGO_HOME:-$HOME/.cargo}/bin:$PATH
    wanted=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
    found=$(cargo --version 2>/dev/null | cut -d' ' -f2) || true
    if ! printf '%s\n' "$wanted" "${found:-0}" | sort --check=quiet --version-sort; then
        echo "voxroam needs Rust $wanted or newer, and found ${found:-none}. Get it from https://rustup.rs" >&2
        return 1
    fi
}

# need_python NAME REQUIREMENT...: puts a virtual environment under target/, with those packages, first on PATH.
# PYTHON names the interpreter to make it from, if python3 will not do.
need_python() {
    local home=$PWD/target/python/$1
    shift
    if [ "$(cat "$home/installed" 2>/dev/null)" != "$home $*" ]; then
        need_packages python3-venv
        "${PYTHON:-python3}" -m venv --clear "$home"
        "$home/bin/pip" install --quiet --disable-pip-version-check "$@"
        echo "$home $*" >"$home/installed"
    fi
    PATH=$home/bin:$PATH
}
