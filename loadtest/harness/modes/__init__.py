"""One module for each mode of `loadtest/run`."""
