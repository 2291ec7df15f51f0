"""`lobpcg`: a few extreme eigenpairs, and their derivatives."""
