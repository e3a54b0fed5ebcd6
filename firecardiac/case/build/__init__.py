"""Build the objects that solve a case. Every check that needs the mesh happens here."""
