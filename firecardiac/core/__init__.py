"""Small tools that every other package uses: files, MPI, the C compiler and the declaration of state."""
