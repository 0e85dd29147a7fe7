"""A single-precision spin transform that computes each Legendre table once for a whole batch of fields."""
