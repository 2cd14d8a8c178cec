-- The accounts of `auth.accounts: store`. A record is JSON, with the fields of a keys file's account.
CREATE TABLE IF NOT EXISTS accounts (
    name TEXT PRIMARY KEY,
    record TEXT NOT NULL
) STRICT, WITHOUT ROWID;
