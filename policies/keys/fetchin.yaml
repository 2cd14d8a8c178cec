# Sample keys, each in the comment beside its id. Anyone can read them, so replace this file before
# serving real callers: `headgate keys create` makes keys that only their owners see.
version: 1
accounts:
  acme:
    plan: trial
    billing_anchor: 2026-01-31
    keys:
      - id: main                # sample-trial
        sha256: b18bd36d8b952aca30a8d83502c49f9b783fced234ee9c81895a6859ebb32f5b
      - id: second              # sample-trial-second
        sha256: c652c8b3ffa706122b0f1dd9b8c154f18d8565f9c175125a9ab887227f37a681

  bolt:
    plan: enterprise
    billing_anchor: 2026-06-15
    limits: { per_second: 100/s, monthly: 50000/month }
    keys:
      - id: main                # sample-enterprise
        sha256: bceff664380aab48dd4c1e40a5e7f08708118d11f53d30815ef593659349bcd6
