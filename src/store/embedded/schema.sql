-- Format 1, which format-2.sql then changes.
-- Times are microseconds since the Unix epoch, and amounts are millionths of a unit.

CREATE TABLE secret (fingerprint TEXT NOT NULL) STRICT;

-- `quotas` holds every change to the shard's counters up to this version.
CREATE TABLE shards (shard INTEGER PRIMARY KEY, version INTEGER NOT NULL) STRICT;

-- One counter in one period. The columns from `account` on are null unless it is billed.
CREATE TABLE quotas (
    id BLOB PRIMARY KEY,
    version INTEGER NOT NULL,
    used INTEGER NOT NULL,
    period_end INTEGER NOT NULL,
    expires INTEGER NOT NULL,
    account TEXT,
    key_id TEXT,
    limit_name TEXT,
    bill_start INTEGER,
    bill_end INTEGER,
    quota INTEGER,
    credit INTEGER,
    price INTEGER,
    currency TEXT
) STRICT, WITHOUT ROWID;
CREATE INDEX quotas_by_expiry ON quotas (expires);

-- A shard's rates and bans.
CREATE TABLE windows (shard INTEGER PRIMARY KEY, counters BLOB NOT NULL) STRICT;

CREATE TABLE documents (
    shelf TEXT NOT NULL,
    name TEXT NOT NULL,
    text TEXT NOT NULL,
    expires INTEGER NOT NULL,
    PRIMARY KEY (shelf, name)
) STRICT;
CREATE INDEX documents_by_expiry ON documents (expires);
