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

# both_architectures DIR: fetches lists of amd64 and arm64 packages into DIR, and prints the options that make apt use
# them, one a line. The machine's own lists stay as they are.
both_architectures() {
    local options=("-oDir::State::Lists=$1/lists" "-oDir::Cache=$1/cache" -oAPT::Architectures::={amd64,arm64})
    mkdir -p "$1/lists/partial" "$1/cache"
    apt-get -qq "${options[@]}" -o APT::Sandbox::User="$(id -un)" update >&2
    printf '%s\n' "${options[@]}"
}

# with_arm64_programs COMMAND...: runs it in namespaces of its own, in which arm64 programs run under qemu-user.
# The rest of the machine sees no change. It needs Linux 6.7.
with_arm64_programs() {
    unpack "$rigs/qemu-user-static" qemu-user-static
    local rule=":arm64:M:16:\\x02\\x00\\xb7\\x00:\\xfe\\xff\\xff\\xff:$rigs/qemu-user-static/usr/bin/qemu-aarch64-static:F"
    # The command waits until its namespace has every user's id, which only a process outside can give it.
    # shellcheck disable=SC2016 # for the inner shells
    unshare --user sh -ec '
        until [ "$(id -u)" = 0 ]; do sleep 0.1; done
        exec unshare --mount sh -ec "$0" "$@"' '
        mount -t binfmt_misc none /proc/sys/fs/binfmt_misc
        printf %s "$0" >/proc/sys/fs/binfmt_misc/register
        exec "$@"' "$rule" "$@" &
    while [ "$(readlink /proc/$!/ns/user)" = "$(readlink /proc/self/ns/user)" ]; do sleep 0.1; done
    echo 0 0 65536 | tee /proc/$!/gid_map >/dev/null
    echo 0 0 65536 | tee /proc/$!/uid_map >/dev/null
    wait $!
}
