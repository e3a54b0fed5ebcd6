"""The sections and keys of a case, with their defaults and checks. None of this needs Firedrake."""
