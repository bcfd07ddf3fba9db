"""Joint confidence regions, and confidence curves."""
