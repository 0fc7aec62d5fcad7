"""From the tables that a user wrote to a `Case`: reading, checking and tabulating them on a mesh."""
