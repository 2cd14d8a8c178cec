# Sample keys, each in the comment beside its id. Anyone can read them, so replace this file before
# serving real callers: `headgate keys create` makes keys that only their owners see.
version: 1
accounts:
  acme:
    keys:
      - id: social              # sample-acme-social
        sha256: 75a44b103e757f4a7c5a309847da98a4f1b14fed4a62f48d1f25879aeb0a3b63
      - id: business            # sample-acme-business
        sha256: 35066131c2e55c0d8cdbd7039ec943103d861f5ada38c00190edd4490f68c633

  bolt:
    limits: { monthly: 100/month }
    keys:
      - id: contact             # sample-bolt-contact
        sha256: 030c1006a4e7c17a2f3f618040487fbc39f2094e088196f21ecf69c2211ff658
