"""What all linear solvers share. It knows no method."""
