# Sample keys, each in the comment beside its id. Anyone can read them, so replace this file before
# serving real callers: `headgate keys create` makes keys that only their owners see.
version: 1
accounts:
  acme:
    keys:
      - id: live                # vp_sk_live_sample_rotated
        prefix: vp_sk_live_
        sha256: 8c0ce248c7f58ff173e8de311d6f111b31f3794bcaf2caf7eff1e2b84fcb6192
        expires: 2026-06-02T12:00:00Z
      - id: live-2              # vp_sk_live_sample_acme
        prefix: vp_sk_live_
        sha256: 79ae21f6da605ce641338932f2dc774cfbdfffa1d2779477f5b47fd362da2fae
        counts_as: live
      - id: test                # vp_sk_test_sample_acme
        prefix: vp_sk_test_
        sha256: 6f59e75169a1b1674a8f93609e0193e1789435a7c7d624fe2f10f480d0308ea7
      - id: live-page           # vp_pk_live_sample_acme
        prefix: vp_pk_live_
        sha256: 7daf0d97199c26aec53bf6592b91f7bbd1b87d367674bddd1426ee52f42382e8
      - id: test-page           # vp_pk_test_sample_acme
        prefix: vp_pk_test_
        sha256: c35df9a622ba939c359ea24640d50d7a57b914dcfc310139bdc98345b8edd765

  bolt:
    status: pending_approval
    keys:
      - id: live                # vp_sk_live_sample_pending
        prefix: vp_sk_live_
        sha256: cef6800a39d0db5a023d1d2a8dddb20918c654998d5140102e9f1763e58499a5
      - id: test                # vp_sk_test_sample_pending
        prefix: vp_sk_test_
        sha256: e7d0e93057b6bb4fabb04caf9d57606e7981e37da453b5d05f9fd547c3875929

  crux:
    status: inactive
    keys:
      - id: live                # vp_sk_live_sample_inactive
        prefix: vp_sk_live_
        sha256: a832a757c35e30917f2c3f9cbd59986436e245b9eb04fc4a34543eee0330aaa9
