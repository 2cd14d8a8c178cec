# Sample keys, each in the comment beside its id. Anyone can read them, so replace this file before
# serving real callers: `headgate keys create` makes keys that only their owners see.
version: 1
accounts:
  acme:
    keys:
      - id: main                # sample-acme
        sha256: bbc23f606dafb7302db26b755152fabcd99f39ca3d66fbccdd1ae2c91ffbb314

  bolt:
    limits: { card_velocity: 3/10min, daily_airtime: 1500/day }
    keys:
      - id: main                # sample-bolt
        sha256: 9ff3e93c0e3e24e17af339c6a12de0440aa16447bd95e782f44cb26c40e16fa2
