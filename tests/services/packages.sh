# shellcheck shell=bash
# Source this file to install Debian packages without starting their servers.

# Takes COMMAND:PACKAGE pairs, and installs the packages whose command is missing.
need() {
    local pair missing=()
    for pair; do command -v "${pair%:*}" >/dev/null || missing+=("${pair#*:}"); done
    [ ${#missing[@]} = 0 ] || apt_install "${missing[@]}"
}

apt_install() (
    command -v apt-get >/dev/null || { echo "tests/run: please install: $*" >&2; exit 1; }
    sudo=()
    [ "$(id -u)" = 0 ] || sudo=(sudo)
    # Debian starts a server as soon as it is installed, unless this script says no.
    policy=/usr/sbin/policy-rc.d
    if [ ! -e $policy ]; then
        trap '"${sudo[@]}" rm -f $policy' EXIT
        printf '#!/bin/sh\nexit 101\n' | "${sudo[@]}" tee $policy >/dev/null
        "${sudo[@]}" chmod +x $policy
    fi
    echo "Installing $*"
    "${sudo[@]}" apt-get update -qq
    "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get -o DPkg::Lock::Timeout=300 install -y -qq --no-install-recommends "$@" >/dev/null
)
