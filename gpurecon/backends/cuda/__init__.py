"""The `cuda` backend. Importing this package does not import CuPy; creating the backend does."""
