"""The monodomain equation: cell models, stimuli, conductivity and the lumped-mass diffusion step."""
