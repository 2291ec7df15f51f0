"""Ways to store a sparse matrix, each with its product."""
