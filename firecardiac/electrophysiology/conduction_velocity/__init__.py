"""The conduction velocity that a mesh and a time step give, and its correction on coarse meshes."""
