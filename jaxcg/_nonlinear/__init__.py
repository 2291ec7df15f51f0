"""Minimisation: the driver, direction rules, line searches and the implicit derivative."""
