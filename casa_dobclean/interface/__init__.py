"""The door: the declared parameters, their checks, the casashell object and the returned dictionary."""
