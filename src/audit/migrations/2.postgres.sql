-- The changes are explained in 2.sqlite.sql.
ALTER TABLE audit_events ADD COLUMN repeats BIGINT NOT NULL DEFAULT 0;
ALTER TABLE audit_events ADD COLUMN last_repeat BIGINT NOT NULL DEFAULT 0;

CREATE TABLE audit_keys (key TEXT COLLATE "C" NOT NULL, id BIGINT NOT NULL, PRIMARY KEY (key, id));
CREATE INDEX audit_keys_id ON audit_keys (id, key);

ALTER TABLE audit_meta ADD COLUMN unindexed BIGINT NOT NULL DEFAULT 0;
UPDATE audit_meta SET unindexed = last_id;

CREATE TABLE audit_signouts (session TEXT PRIMARY KEY, expires BIGINT NOT NULL);
