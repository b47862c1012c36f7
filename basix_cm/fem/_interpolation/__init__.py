"""The DOFs of data that is not in the space."""
