"""What the flow is, as plain data, and how raw results become those that users see."""
