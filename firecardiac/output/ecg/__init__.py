"""Read, write, measure and compare twelve-lead ECGs, whether recorded or simulated."""
