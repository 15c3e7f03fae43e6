-- How often later requests carried one of an event's spans again, and when the last did.
ALTER TABLE audit_events ADD COLUMN repeats INTEGER NOT NULL DEFAULT 0;
ALTER TABLE audit_events ADD COLUMN last_repeat INTEGER NOT NULL DEFAULT 0;

-- What an event is found by besides its columns: its causes (`passage:`, `rule:`, `tool:`) and its spans (`span:`).
CREATE TABLE audit_keys (key TEXT NOT NULL, id INTEGER NOT NULL, PRIMARY KEY (key, id)) WITHOUT ROWID;
CREATE INDEX audit_keys_id ON audit_keys (id, key);

-- Events up to this id have no keys yet. They get them in small steps, so that a large store opens at once.
ALTER TABLE audit_meta ADD COLUMN unindexed INTEGER NOT NULL DEFAULT 0;
UPDATE audit_meta SET unindexed = last_id;

-- Dashboard sessions that were ended before their time. `expires` is in seconds.
CREATE TABLE audit_signouts (session TEXT PRIMARY KEY, expires INTEGER NOT NULL);
