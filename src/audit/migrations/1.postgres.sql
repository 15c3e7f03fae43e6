-- The tables are explained in 1.sqlite.sql.
CREATE TABLE audit_meta (version BIGINT PRIMARY KEY, last_id BIGINT NOT NULL, bytes BIGINT NOT NULL);
INSERT INTO audit_meta VALUES (1, 0, 0);

CREATE TABLE audit_events (
    id BIGINT PRIMARY KEY,
    time BIGINT NOT NULL,
    kind TEXT NOT NULL,
    action TEXT NOT NULL,
    blocked BIGINT NOT NULL,
    risk TEXT NOT NULL,
    app TEXT NOT NULL,
    mark TEXT NOT NULL,
    who TEXT COLLATE "C" NOT NULL,
    named BIGINT NOT NULL,
    key_id TEXT NOT NULL,
    offence BIGINT NOT NULL,
    bytes BIGINT NOT NULL
);
CREATE INDEX audit_events_time ON audit_events (time);
CREATE INDEX audit_events_who ON audit_events (who, id);
CREATE INDEX audit_events_marked ON audit_events (id) WHERE mark <> '';
CREATE INDEX audit_events_offence ON audit_events (who, named, key_id, app, time, id) WHERE offence = 1;

CREATE TABLE audit_bodies (id BIGINT PRIMARY KEY, body TEXT NOT NULL);

CREATE TABLE audit_rules (rule TEXT NOT NULL, id BIGINT NOT NULL, PRIMARY KEY (rule, id));
CREATE INDEX audit_rules_id ON audit_rules (id);

CREATE TABLE audit_texts (id BIGINT PRIMARY KEY, folded TEXT NOT NULL);
DO $$ BEGIN
    CREATE EXTENSION IF NOT EXISTS pg_trgm;
    CREATE INDEX audit_search ON audit_texts USING gin (folded gin_trgm_ops);
EXCEPTION WHEN OTHERS THEN
    RAISE WARNING 'without pg_trgm, text search reads every event: %', SQLERRM;
END $$;

CREATE TABLE audit_tallies (
    rule TEXT NOT NULL,
    hour BIGINT NOT NULL,
    kind TEXT NOT NULL,
    action TEXT NOT NULL,
    blocked BIGINT NOT NULL,
    risk TEXT NOT NULL,
    app TEXT NOT NULL,
    mark TEXT NOT NULL,
    n BIGINT NOT NULL,
    PRIMARY KEY (rule, hour, kind, action, blocked, risk, app, mark)
);
CREATE INDEX audit_tallies_empty ON audit_tallies (rule) WHERE n = 0;
