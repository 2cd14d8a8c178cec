# Sample keys, each in the comment beside its id. Anyone can read them, so replace this file before
# serving real callers: `headgate keys create` makes keys that only their owners see.
version: 1
accounts:
  acme:
    keys:
      - id: production          # sk_live_sample_acme
        prefix: sk_live_
        argon2id: "$argon2id$v=19$m=19456,t=2,p=1$NWKajcDSssMagmsGfOCKZw$Er5YUj+qU7MxEvV2GJGmEvGw9kOLOYvrYxecu16oVV8"
        hint: acme
      - id: reports             # sk_live_sample_reports
        prefix: sk_live_
        argon2id: "$argon2id$v=19$m=19456,t=2,p=1$BvvCCVJmALwHnJPjZHxhOQ$Jd6SZsKFlOMWmiM5WDrRuc1xdqSnKn3LCJ77pucyl7A"
        hint: orts
      - id: sandbox             # sk_test_sample_sandbox
        prefix: sk_test_
        argon2id: "$argon2id$v=19$m=19456,t=2,p=1$pynhdaXYhFRMCMo/HaTspA$QaamV4+KU6hSuViejCFMOmFCxZl0QX5pRm5BkmWsc38"
        hint: dbox

  bolt:
    allow_ips: [198.51.100.0/24]
    keys:
      - id: production          # sk_live_sample_bolt
        prefix: sk_live_
        argon2id: "$argon2id$v=19$m=19456,t=2,p=1$omGSmANyCCcXyORTCNNE1Q$C/3bRHZ93dUwV2/3Xi0b/a8te6sY6bMiHSn/wgbyD30"
        hint: bolt
