"""How far the outputs on a mesh are from those of the exact flow, and finer meshes that bring them closer."""
