# Sample keys, each in the comment beside its id. Anyone can read them, so replace this file before
# serving real callers: `headgate keys create` makes keys that only their owners see.
version: 1
accounts:
  acme:
    keys:
      - id: live                # jo_live_sample_acme
        prefix: jo_live_
        sha256: 92db8452f958533024728872f8fad96d43b1e6cef5e7d143ccf1be19454e8469
      - id: test                # jo_test_sample_acme
        prefix: jo_test_
        sha256: dd09dd0e3d6ad1d3331e1177427715f2d93483068dd084820cd267043860a202
      - id: read-only           # jo_live_sample_read_only
        prefix: jo_live_
        sha256: 60a1cedd5acfa96be14d217c3a9f164e71f43d822ccefdfee0976263e9c6b850
        scopes: [requests:read, merchants:read]
      - id: write-only          # jo_live_sample_write_only
        prefix: jo_live_
        sha256: 4238f47bf4adc61e2f3cec0c05cb4da7243ced36a9ee29148610c1f000672642
        scopes: [requests:write, merchants:write]
      - id: leaked              # jo_live_sample_revoked
        prefix: jo_live_
        sha256: d79d903931660a75bcae0359d04dec7b214cc63e42443a68f01bd21e3a7613ba
        revoked: true

  bolt:
    keys:
      - id: live                # jo_live_sample_bolt
        prefix: jo_live_
        sha256: 6d31a0a8e4992f6b581386eb01a44a1fb0a47229ad13ca64d3f834dd64fe1df8
