"""Electrocardiograms: the pseudo-ECG, lead fields and the twelve standard leads."""
