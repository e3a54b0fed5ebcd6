"""Ionic models from CellML and Myokit files: parsing, code generation and checks of accuracy."""
