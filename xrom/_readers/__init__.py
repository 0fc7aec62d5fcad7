"""Users' files as plain data. Nothing here knows what a flow is."""
