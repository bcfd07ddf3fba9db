"""Tables and plots. Nothing here computes."""
