"""Running NumPy's arithmetic without its temporaries and its calls: recorded once, and then compiled."""
