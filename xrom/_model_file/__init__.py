"""The model file: its schema, its migrations and its HDF5 encoding."""
