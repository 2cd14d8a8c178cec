# Sample keys, each in the comment beside its id. Anyone can read them, so replace this file before
# serving real callers: `headgate keys create` makes keys that only their owners see.
version: 1
accounts:
  search-page:
    plan: priority
    keys:
      - id: main                # sample-priority
        sha256: 083a8c9d8d3cdba87750bc3003ef0917b30dc5b9200331f90e701f702987f8a2

  nightly-batch:
    plan: normal
    keys:
      - id: main                # sample-normal
        sha256: 69fdb805b67d2ed2c6e13d26334999ddb3e90ddbb54f0ab6675ebc5887f96945

  free-trials:
    plan: trial
    keys:
      - id: main                # sample-trial
        sha256: b18bd36d8b952aca30a8d83502c49f9b783fced234ee9c81895a6859ebb32f5b
