# shellcheck shell=bash
# Source this file to start a throw-away PostgreSQL on loopback, with TLS and a password. It exports
# PROMPTGATE_TEST_POSTGRES (a URL) and PROMPTGATE_TEST_POSTGRES_CA, and defines stop_postgres.

postgres_bin() {
    find /usr/lib/postgresql -mindepth 3 -maxdepth 3 -name initdb -printf '%h\n' 2>/dev/null | sort -V | tail -n 1
}

# PostgreSQL refuses to run as root.
as_postgres() {
    if [ "$(id -u)" = 0 ]; then (cd / && runuser -u postgres -- "$@"); else "$@"; fi
}

install_postgres() {
    local sudo=()
    [ "$(id -u)" = 0 ] || sudo=(sudo)
    "${sudo[@]}" apt-get update -qq &&
        "${sudo[@]}" env DEBIAN_FRONTEND=noninteractive \
            apt-get install -y -qq --no-install-recommends postgresql openssl >/dev/null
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
    [ -n "$(postgres_bin)" ] || install_postgres || return 1
    local bin dir password port
    bin=$(postgres_bin)
    dir=$(mktemp -d /tmp/promptgate-postgres.XXXXXX) || return 1
    postgres_dir=$dir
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

start_postgres || { stop_postgres; echo "PostgreSQL did not start" >&2; false; }
