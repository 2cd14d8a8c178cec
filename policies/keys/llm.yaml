# Sample keys, each in the comment beside its id. Anyone can read them, so replace this file before
# serving real callers: `headgate keys create` makes keys that only their owners see.
version: 1
accounts:
  free:
    plan: free
    keys:
      - id: main                # sample-free
        sha256: caccbd33fc771e01b26893ae5456100097c0b0fdc9b8321df7b64b822f4d29f5

  pro:
    plan: pro
    keys:
      - id: main                # sample-pro
        sha256: 5bb3bfeb5696a42bf2239a75d91ef02c10cd0ea78d38a70a18bd6ce548b7fd73
