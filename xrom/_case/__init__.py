"""What the flow is: mesh, parameters and expressions."""
