"""The servers that a load test starts: the proxies, their origin and Redis."""
