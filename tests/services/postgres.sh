# shellcheck shell=bash
# Source this file to start a throw-away PostgreSQL on loopback, with TLS and a password. It exports
# PROMPTGATE_TEST_POSTGRES (a URL) and PROMPTGATE_TEST_POSTGRES_CA, and defines stop_postgres.

# shellcheck source=tests/services/packages.sh
source "$(dirname "${BASH_SOURCE[0]}")/packages.sh"

# Debian keeps the server's programs off the path, in a folder for each version.
postgres_bin() {
    local initdb
    initdb=$(compgen -G '/usr/lib/postgresql/*/bin/initdb' | sort -V | tail -n 1) || true
    [ -n "$initdb" ] || initdb=$(command -v initdb) || return
    dirname "$initdb"
}

# PostgreSQL refuses to run as root.
as_postgres() {
    if [ "$(id -u)" = 0 ]; then (cd / && runuser -u postgres -- "$@"); else "$@"; fi
}

postgres_certificates() {
    local key=(-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2)
    openssl req -x509 "${key[@]}" -subj '/CN=promptgate test CA' -keyout "$1/ca.key" -out "$1/ca.pem" &&
        openssl req -x509 "${key[@]}" -subj /CN=127.0.0.1 -CA "$1/ca.pem" -CAkey "$1/ca.key" \
            -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE \
            -keyout "$1/server.key" -out "$1/server.pem" &&
        chmod 600 "$1/server.key"
}

start_postgres() {
    postgres_bin >/dev/null || apt_install postgresql || return
    need openssl:openssl || return
    local bin dir password port
    bin=$(postgres_bin)
    dir=$(mktemp -d /tmp/promptgate-postgres.XXXXXX) || return 1
    postgres_dir=$dir
    after_exit stop_postgres
    password=$(openssl rand -hex 12)
    echo "$password" >"$dir/password"
    postgres_certificates "$dir" 2>"$dir/log" || { cat "$dir/log" >&2; return 1; }
    if [ "$(id -u)" = 0 ]; then chown -R postgres "$dir"; fi
    as_postgres "$bin/initdb" --pgdata "$dir/data" --username promptgate --pwfile "$dir/password" \
        --auth scram-sha-256 --encoding UTF8 --no-locale --no-sync >/dev/null || return 1

    # PostgreSQL cannot pick a port itself; one that is taken makes it exit, and another is tried.
    for _ in 1 2 3 4 5; do
        port=$((20000 + RANDOM % 10000))
        if as_postgres "$bin/pg_ctl" start --pgdata "$dir/data" --log "$dir/log" --wait --timeout 120 --silent \
            -o "-h 127.0.0.1 -p $port -k $dir -c fsync=off -c ssl=on" \
            -o "-c ssl_cert_file=$dir/server.pem -c ssl_key_file=$dir/server.key"; then
            export PROMPTGATE_TEST_POSTGRES="postgres://promptgate:$password@127.0.0.1:$port/postgres"
            export PROMPTGATE_TEST_POSTGRES_CA="$dir/ca.pem"
            return 0
        fi
    done
    cat "$dir/log" >&2
    return 1
}

stop_postgres() {
    [ -n "${postgres_dir:-}" ] || return 0
    as_postgres "$(postgres_bin)/pg_ctl" stop --pgdata "$postgres_dir/data" --mode immediate --silent || true
    rm -rf "$postgres_dir"
    unset postgres_dir PROMPTGATE_TEST_POSTGRES PROMPTGATE_TEST_POSTGRES_CA
}

start_postgres || {
    postgres_status=$?
    stop_postgres
    echo "PostgreSQL did not start" >&2
    return $postgres_status
}
