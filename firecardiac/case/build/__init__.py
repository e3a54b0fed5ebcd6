"""From a case to the objects that solve it. Every check that needs the mesh happens here."""
