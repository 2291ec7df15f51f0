"""`root`: Newton’s method, with Krylov solves."""
