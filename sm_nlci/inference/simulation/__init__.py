"""Seeds, workers and draws under a null fit. Every null law comes from `draws.simulate`."""
