# shellcheck shell=bash
# Source this file to install Debian packages without starting their servers. It is the tests' only installer.
#
# A function that cannot get what is asked for returns 77, which tests/run reports as a skip.
# PROMPTGATE_TEST_INSTALL is "yes" (install without asking), "no", or unset (ask, if there is a terminal).

services_dir=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)

# Takes COMMAND:PACKAGE pairs, and installs the packages whose command is missing.
need() {
    local pair missing=()
    for pair; do command -v "${pair%:*}" >/dev/null || missing+=("${pair#*:}"); done
    [ ${#missing[@]} = 0 ] || apt_install "${missing[@]}"
}

apt_install() {
    command -v apt-get >/dev/null || { skip "missing, and there is no apt to install it: $*"; return; }
    [ "${PROMPTGATE_TEST_INSTALL:-}" != no ] || { skip "missing, and installing is switched off: $*"; return; }
    local as_root=(env) answer notice="These Debian packages will be installed, with what they depend on: $*"
    if [ -t 0 ] && [ "${PROMPTGATE_TEST_INSTALL:-}" != yes ]; then
        read -r -p "$notice. Go on? [y/N] " answer
        [[ $answer == [yY]* ]] || { skip "missing, and not installed: $*"; return; }
        [ "$(id -u)" = 0 ] || sudo -v || true
    fi
    if [ "$(id -u)" != 0 ]; then
        sudo -n true 2>/dev/null || { skip "missing, and installing needs root: $*"; return; }
        as_root=(sudo -n env)
    fi
    [ -n "${answer:-}" ] || echo "$notice"
    "${as_root[@]}" apt-get update -qq || return
    # The packages' scripts find stand-ins first on their path, so nothing outside this checkout has to be changed
    # to keep servers off. In a session of its own, apt finishes even if the tests are killed.
    "${as_root[@]}" DEBIAN_FRONTEND=noninteractive setsid --wait \
        apt-get -o DPkg::Lock::Timeout=300 -o "DPkg::Path=$services_dir/no-start:/usr/sbin:/usr/bin:/sbin:/bin" \
        install -y -qq --no-install-recommends "$@" </dev/null >/dev/null
}

# Says why something is left out, here and in the summary of tests/run.
skip() {
    echo "skipped: $1" >&2
    [ -z "${PROMPTGATE_TEST_SKIPS:-}" ] || echo "$1" >>"$PROMPTGATE_TEST_SKIPS"
    return 77
}

# Runs a command once the calling shell has gone, however it went: a trap does not run after SIGKILL.
after_exit() {
    local shell
    shell=$(exec sh -c 'echo $PPID')
    # Job control gives the watcher a process group of its own, out of reach of a signal to the shell's.
    (
        set -m
        { while kill -0 "$shell"; do sleep 1; done; "$@"; } </dev/null >/dev/null 2>&1 &
    )
}
