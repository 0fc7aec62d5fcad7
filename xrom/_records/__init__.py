"""A trained model as plain data, which training writes and the online stage reads."""
