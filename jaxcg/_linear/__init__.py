"""Linear solvers: one derivative rule, one driver, and one recurrence a file."""
