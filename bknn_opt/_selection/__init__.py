"""From probabilities to donors: the cube method, its landing, and exact repair."""
