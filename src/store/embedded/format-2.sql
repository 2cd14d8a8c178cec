-- From format 1 to format 2. No row is rewritten.

-- These are null in a row that is not billed, and in one that only format 1 has written. Where
-- `terms` is set, `quota`, `price` and `currency` are null. The texts' formats are in src/billing.
ALTER TABLE quotas ADD COLUMN opened INTEGER;
ALTER TABLE quotas ADD COLUMN start_offset INTEGER;
ALTER TABLE quotas ADD COLUMN end_offset INTEGER;
ALTER TABLE quotas ADD COLUMN terms TEXT;
ALTER TABLE quotas ADD COLUMN history TEXT;
ALTER TABLE quotas ADD COLUMN latest_day INTEGER;
ALTER TABLE quotas ADD COLUMN past_days TEXT;

CREATE INDEX bills_by_account ON quotas (account) WHERE account IS NOT NULL;
CREATE INDEX bills_by_period ON quotas (bill_end, bill_start, account, limit_name)
    WHERE account IS NOT NULL;

-- The tokens of recent adjustments, with what each counter held before.
CREATE TABLE adjustments (
    token BLOB PRIMARY KEY,
    used INTEGER NOT NULL,
    allowed INTEGER NOT NULL,
    expires INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
CREATE INDEX adjustments_by_expiry ON adjustments (expires);
