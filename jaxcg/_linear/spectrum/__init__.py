"""What Krylov spaces tell about an operator: eigenvalues, determinants, faults."""
