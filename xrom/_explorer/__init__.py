"""The live explorer: a page, and the server that answers it."""
