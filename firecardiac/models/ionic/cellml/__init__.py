"""Cell models from CellML and Myokit files: read, made a graph of arithmetic, checked, and compiled."""
