"""`root`, by Newton's method with Krylov solves, and `fixed_point`, by Anderson's."""
