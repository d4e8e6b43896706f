"""The `cwas` command: options in, calls to the public API, messages out."""
