# Sample keys, each in the comment beside its id. Anyone can read them, so replace this file before
# serving real callers: `headgate keys create` makes keys that only their owners see.
version: 1
accounts:
  acme:
    plan: starter
    keys:
      - id: main                # sample-starter
        sha256: bfa38131677f38df469328fe28c1a5c6ff08bb50ac59d77f9985dadb7837b548

  bolt:
    plan: professional
    billing_anchor: 2026-01-31
    keys:
      - id: production          # sample-professional
        sha256: ef3d98a9071988406ba7a70b32a6a3e58056b7c1fe7e352df40e42fec2e810fd
      - id: staging             # sample-staging
        sha256: f6c0d69ca4c8de91eb027ce70e6571e63524992215e9d844adac05c7902ccf28
        plan: starter

  crux:
    plan: business
    keys:
      - id: main                # sample-business
        sha256: 9337b72ce365edded694805b0e1b15563f8254595e01ea0e64804f37e01ec457

  dyne:
    plan: enterprise
    limits:
      monthly: { quota: 40000/month, overage: 0.05 USD }
    keys:
      - id: main                # sample-enterprise
        sha256: bceff664380aab48dd4c1e40a5e7f08708118d11f53d30815ef593659349bcd6
