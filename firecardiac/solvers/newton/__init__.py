"""Newton's method on a PETSc SNES: prediction, lagged Jacobians, globalisation and bordered systems."""
