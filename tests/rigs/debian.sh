# shellcheck shell=bash
# Shared by the rigs: where they keep what they fetch, and how they fetch it. Source it from the project's root.
# shellcheck source=tools/lib/packages.sh
. tools/lib/packages.sh

# shellcheck disable=SC2034 # for the scripts that source this
rigs=$(realpath -m "${VOXROAM_RIGS:-${XDG_CACHE_HOME:-$HOME/.cache}/voxroam/rigs}")

# unpack DIR PACKAGE...: extracts the packages and their missing dependencies into DIR, and installs nothing.
# For packages that would start a daemon or push other packages off the machine.
unpack() {
    local dir=$1
    shift
    [ ! -e "$dir/.unpacked" ] || return 0
    as_root apt-get update -qq || true
    # shellcheck disable=SC2046 # a list of names
    extract "$dir" "$@" $(apt-get -s install --no-install-recommends "$@" | awk '/^Inst/ { print $2 }')
    touch "$dir/.unpacked"
}

# extract DIR [APT OPTION]... PACKAGE...: just those packages.
extract() (
    dir=$1
    shift
    mkdir -p "$dir/debs"
    cd "$dir/debs" || exit
    apt-get -qq -o APT::Sandbox::User="$(id -un)" download "$@"
    for deb in *.deb; do dpkg -x "$deb" "$dir"; done
    rm -r "$dir/debs"
)
