"""Contaminants of the data, and the budget of the biases that they cause."""
