"""The bus and the services on it. Private: the public API is the `kustream` package."""
