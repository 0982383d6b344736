"""The tasks in the CASA shell."""
