"""Seeds, workers, and simulated errors for the methods that need them."""
