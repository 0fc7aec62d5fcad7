"""The public classes. Each is a thin cover on an internal object, and only its own module looks inside it."""
