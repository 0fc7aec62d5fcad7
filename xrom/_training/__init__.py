"""Training: sampling, bases and hyper-reduction, on the CPU."""
