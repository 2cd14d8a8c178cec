"""The load tests behind `loadtest/run`."""
