"""From a formula, an expression or a basis, and data, to a `Design` of clean arrays."""
