# shellcheck shell=bash
# What the missions share. They run in the guest that tools/test-guest makes, and nowhere else.
set -euo pipefail
cd /rig
export PATH=/rig:$PATH SYSTEMD_COLORS=0

finish() {
    if [ $? != 0 ]; then voxroam status || true; fi
    journalctl --unit voxroam --no-pager --output short-monotonic --no-hostname
    echo "MISSION $verdict"
}
verdict=FAILED
trap finish EXIT
step() { echo "[$(cut -d' ' -f1 /proc/uptime)] $*"; }
property() { systemctl show --value --property "$1" voxroam; }

# await SECONDS FILTER: waits until the service's status satisfies a jq filter.
await() {
    local deadline=$((SECONDS + $1))
    until voxroam status --json 2>/dev/null | jq -e -n "input | $2" >/dev/null 2>&1; do
        [ $SECONDS -lt $deadline ] || { echo "timed out waiting for: $2" && return 1; }
        sleep 0.5
    done
}

# Devices do not wait for the CPU.
# shellcheck disable=SC2154 # each mission sets the start
plug() { chrt --fifo 10 usb-rig "$1" /rig "$start" & }

# Installs the package with its default settings, and checks the service before any sensor is plugged in.
install_package() {
    step "install, with no sensor plugged in"
    dpkg --install voxroam.deb
    await 60 '.state == "waiting" and .camera.problem != null and .imu.problem != null'
    systemctl is-enabled voxroam
    [ "$(property User)" = voxroam ]
    [ -e /usr/share/man/man1/voxroam-run.1.gz ]
    [ -e /usr/share/bash-completion/completions/voxroam ]
    systemd-analyze verify --recursive-errors=no --man=no /lib/systemd/system/voxroam.service
    systemd-analyze security --threshold=19 --no-pager voxroam | tail -1
}

maps=/var/lib/voxroam/maps
# score MAP DEMAND...: closes the map, which must be in one part, and compares it with the truth.
score() {
    voxroam control new-map
    voxroam info --json "$maps/$1" | jq -e '.parts | length == 1'
    voxroam export "$maps/$1" --trajectory trajectory.txt
    usb-rig score /rig "$start" "${@:2}"
}

pass() { verdict=PASSED; }
