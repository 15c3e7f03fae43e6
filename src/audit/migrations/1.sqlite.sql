-- One row. Ids come from here so that they never repeat, even after every event is deleted.
CREATE TABLE audit_meta (version INTEGER NOT NULL, last_id INTEGER NOT NULL, bytes INTEGER NOT NULL);
INSERT INTO audit_meta VALUES (1, 0, 0);

-- Only what filters read, so that a scan of it is quick. `time` is in microseconds.
CREATE TABLE audit_events (
    id INTEGER PRIMARY KEY,
    time INTEGER NOT NULL,
    kind TEXT NOT NULL,
    action TEXT NOT NULL,
    blocked INTEGER NOT NULL,
    risk TEXT NOT NULL,
    app TEXT NOT NULL,
    mark TEXT NOT NULL,
    who TEXT NOT NULL,
    named INTEGER NOT NULL,
    key_id TEXT NOT NULL,
    offence INTEGER NOT NULL,
    bytes INTEGER NOT NULL
);
CREATE INDEX audit_events_time ON audit_events (time);
CREATE INDEX audit_events_who ON audit_events (who, id, time, kind, action, blocked, risk, app, mark, key_id);
CREATE INDEX audit_events_marked ON audit_events (id) WHERE mark <> '';
CREATE INDEX audit_events_offence ON audit_events (who, named, key_id, app, time) WHERE offence = 1;

-- The whole event as JSON.
CREATE TABLE audit_bodies (id INTEGER PRIMARY KEY, body TEXT NOT NULL);

CREATE TABLE audit_rules (rule TEXT NOT NULL, id INTEGER NOT NULL, PRIMARY KEY (rule, id)) WITHOUT ROWID;
CREATE INDEX audit_rules_id ON audit_rules (id);

-- What search reads, in lower case, and the trigrams that find candidates in it.
CREATE TABLE audit_texts (id INTEGER PRIMARY KEY, folded TEXT NOT NULL);
CREATE VIRTUAL TABLE audit_search USING fts5 (
    folded, tokenize = 'trigram case_sensitive 1', detail = none, content = '', contentless_delete = 1
);
CREATE VIRTUAL TABLE audit_trigrams USING fts5vocab (audit_search, 'row');

-- Events counted by the hour: once under the empty rule, and once under each rule that they matched.
CREATE TABLE audit_tallies (
    rule TEXT NOT NULL,
    hour INTEGER NOT NULL,
    kind TEXT NOT NULL,
    action TEXT NOT NULL,
    blocked INTEGER NOT NULL,
    risk TEXT NOT NULL,
    app TEXT NOT NULL,
    mark TEXT NOT NULL,
    n INTEGER NOT NULL,
    PRIMARY KEY (rule, hour, kind, action, blocked, risk, app, mark)
) WITHOUT ROWID;
CREATE INDEX audit_tallies_empty ON audit_tallies (n) WHERE n = 0;
